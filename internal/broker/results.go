package broker

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Results holds what a region's dispatchers report, until a hub has taken it to the Log, the dead
// letters and the Inbox. One write stores attempts together with the progress that they make, so
// a distant dispatcher needs one round trip for both.
type Results site

// ResultBatch is results that are stored together.
type ResultBatch struct {
	Dead     []model.Delivery
	Alerts   []model.Alert
	Outcomes []model.Outcome

	// Junk is the messages that could not be read, and Bytes the size of all. Damaged counts
	// those that a dispatcher has taken out of a queue. Only Follow sets these.
	Junk           []Rejection
	Bytes, Damaged int
}

const (
	maxAlertBytes = 16 << 10
	// A page of outcomes is closed at 64 KiB, and each of them names an endpoint.
	maxOutcomePageBytes = 256 << 10
	minOutcomeBytes     = 24
)

// damagedNote, with an endpoint's id, is where a dispatcher puts what it could not read in that queue.
const damagedNote = "notes.damaged."

var errOversized = errors.New("it is larger than any that a dispatcher writes")

func resultSubject(region, rest string) string { return regionSubject(region, "results."+rest) }

// progressSubject takes a writer's progress, followed by the last of the outcomes that it counts.
func progressSubject(region, writer string) string { return resultSubject(region, "progress."+writer) }

// Record stores a batch and, last of all, the writer's progress.
func (rs Results) Record(ctx context.Context, region, writer string, batch ResultBatch, progress model.Progress) error {
	var msgs []stream.Outgoing
	for i := range batch.Dead {
		d := &batch.Dead[i]
		msgs = append(msgs, deliveryMessage(d, resultSubject(region, "notes.dead."+d.Queue.Endpoint)))
	}
	for _, a := range batch.Alerts {
		body, err := model.Marshal(a)
		if err != nil {
			return fmt.Errorf("encode alert %s: %w", a.Type, err)
		}
		msgs = append(msgs, stream.Outgoing{Subject: resultSubject(region, "notes.alert"), Body: body})
	}
	last := stream.Outgoing{Subject: progressSubject(region, writer), Head: model.Encode(progress)}
	pages := model.EncodePages(batch.Outcomes)
	for i, page := range pages {
		if i == len(pages)-1 {
			last.Body = page
		} else {
			msgs = append(msgs, stream.Outgoing{Subject: resultSubject(region, "outcomes"), Body: page})
		}
	}
	return rs.stream(region).Append(ctx, append(msgs, last)...)
}

func (rs Results) stream(region string) stream.Stream {
	return rs.accounts.region(region).Stream(resultsStream(region))
}

// Span says which results a region holds.
func (rs Results) Span(ctx context.Context, region string) (stream.Span, error) {
	return rs.stream(region).Span(ctx)
}

// Follow hands over the results that come after a mark, with the mark of the last, until ctx ends
// or handle fails. It returns stream.ErrRewound if the stream has lost one that was handed over.
func (rs Results) Follow(ctx context.Context, region string, after model.Mark, handle func(ResultBatch, model.Mark) error) error {
	return rs.stream(region).Follow(ctx, stream.FollowConfig{Strict: true}, func(msgs []stream.Message) error {
		var batch ResultBatch
		for _, m := range msgs {
			if after.Covers(m.Mark()) {
				continue
			}
			batch.Bytes += len(m.Data)
			err := batch.add(region, m)
			if errors.Is(err, model.ErrNewerFormat) {
				return err
			}
			if err != nil { // an edge writes here, and must not be able to stop the hub
				batch.Junk = append(batch.Junk, junk(m, err))
			}
		}
		if last := msgs[len(msgs)-1].Mark(); !after.Covers(last) {
			return handle(batch, last)
		}
		return nil
	})
}

func (b *ResultBatch) add(region string, m stream.Message) error {
	data := m.Data
	switch kind := strings.TrimPrefix(m.Subject, resultSubject(region, "")); {
	case strings.HasPrefix(kind, damagedNote):
		b.Damaged++
		return fmt.Errorf("the queue of %.40s held a message that is no delivery", stream.LastToken(kind))
	case kind == "notes.alert" && len(data) > maxAlertBytes:
		return errOversized
	case kind == "notes.alert":
		alert, err := model.Unmarshal[model.Alert](data)
		if err == nil {
			b.Alerts = append(b.Alerts, alert)
		}
		return err
	case strings.HasPrefix(kind, "notes.dead."):
		d, err := model.DecodeDelivery(model.Queue{Region: region, Endpoint: stream.LastToken(kind)}, data)
		if err == nil && !model.IsID(model.EndpointPrefix, d.Queue.Endpoint) {
			err = errors.New("a dead letter names no endpoint")
		}
		if err == nil {
			b.Dead = append(b.Dead, d)
		}
		return err
	case strings.HasPrefix(kind, "progress."):
		var err error
		if _, data, err = model.Decode[model.Progress](data); err != nil {
			return err
		}
	}
	if len(data) > maxOutcomePageBytes || model.CountRecords(data) > len(data)/minOutcomeBytes+1 {
		return errOversized
	}
	outcomes, err := model.DecodePage[model.Outcome](data)
	b.Outcomes = append(b.Outcomes, outcomes...)
	return err
}

// EachOutcome visits the outcomes that a region still holds, whether or not a hub has taken them.
func (rs Results) EachOutcome(ctx context.Context, region string, visit func(model.Outcome)) error {
	_, err := rs.stream(region).Unreadable(ctx, func(m stream.Message) {
		var batch ResultBatch
		_ = batch.add(region, m) // the collector reports what cannot be read
		for _, o := range batch.Outcomes {
			visit(o)
		}
	})
	return err
}

// ForgetNotes removes the dead letters and alerts up to a sequence. That must follow at once on
// their being taken: a dead letter that is taken again would come back after its replay.
func (rs Results) ForgetNotes(ctx context.Context, region string, through uint64) error {
	return rs.stream(region).Purge(ctx, resultSubject(region, "notes.>"), through+1)
}

func collectedKey(region string) string { return "collected." + region }

// SetCollected notes that the results up to a mark have been taken, and removes those that hold no progress.
func (rs Results) SetCollected(ctx context.Context, region string, through model.Mark) error {
	value, err := model.Marshal(through)
	if err != nil {
		return err
	}
	if err := hubTable(rs.conn).Put(ctx, stream.Put{Key: collectedKey(region), Value: value}); err != nil {
		return err
	}
	return rs.stream(region).Purge(ctx, resultSubject(region, "outcomes"), through.Seq+1)
}

// Collected returns what SetCollected noted, or the zero Mark.
func (rs Results) Collected(ctx context.Context, region string) (model.Mark, error) {
	e, err := hubTable(rs.conn).Get(ctx, collectedKey(region))
	if err != nil || len(e.Value) == 0 {
		return model.Mark{}, err
	}
	return model.Unmarshal[model.Mark](e.Value)
}
