package service

import (
	"context"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// discardDead cancels the dead letters that match, from a position on. It returns the position at
// which to go on if time has run out, and otherwise 0.
func (r Replays) discardDead(ctx context.Context, ep *model.Endpoint, from uint64, matches func(*model.Event) bool) (done wire.Discarded, next uint64, err error) {
	b := r.s.deps.Broker
	// noneKept is true while every letter so far has matched, so that one purge can remove them.
	noneKept := from == 1
	for deadline := time.Now().Add(discardTime); time.Now().Before(deadline); {
		letters, err := b.Dead.List(ctx, ep.Queue(), from, discardStep)
		if err != nil || len(letters) == 0 {
			return done, 0, err
		}
		from = letters[len(letters)-1].Position + 1
		read := len(letters)
		letters = slices.DeleteFunc(letters, func(l model.DeadLetter) bool { return !matches(l.Event) })
		noneKept = noneKept && len(letters) == read

		// The outcomes go first. If the removal fails, the letters are still there for a repeated request.
		now := time.Now().UTC()
		outcomes := each(letters, func(l model.DeadLetter) model.Outcome {
			return l.Outcome(model.StatusCancelled, model.ReasonDiscarded, now)
		})
		if err := b.Log.RecordOutcomes(ctx, ep.Region, outcomes); err != nil {
			return done, 0, err
		}
		if noneKept {
			err = b.Dead.RemoveAll(ctx, ep.ID, from)
		} else {
			_, err = gather(ctx, letters, func(ctx context.Context, l model.DeadLetter) (struct{}, error) {
				return struct{}{}, b.Dead.Remove(ctx, l.Position)
			})
		}
		if err != nil {
			return done, 0, err
		}
		done.Discarded += len(letters)
	}
	return done, from, nil
}
