package dispatcher

import (
	"cmp"
	"slices"
	"time"
)

const (
	// queueLinger is how long a batch of deliveries from the own queue waits for others that are due with them.
	queueLinger = 100 * time.Millisecond
	// maxLaneLinger is the longest that deliveries stay in their lane to fill a batch.
	maxLaneLinger = 5 * time.Second
)

// batcher chooses the deliveries of a sender's next batch, under that sender's lock.
type batcher struct {
	s *sender
	// maxBytes, if set, is half of a batch that the subscriber found too large.
	maxBytes int
	members  []*item
}

func (b *batcher) tooLarge(bytes int) {
	b.maxBytes = min(cmp.Or(b.maxBytes, bytes), bytes/2)
}

// gather returns the next batch, which is good until the next call, or else when that will be due.
// On an ordered endpoint a batch holds the first deliveries of each of its keys, in their order.
func (b *batcher) gather(now time.Time) ([]*item, time.Time) {
	s := b.s
	settings := s.settings.ep.Batch
	limit, space := settings.MaxEvents, cmp.Or(b.maxBytes, settings.MaxBytes)
	clear(b.members)
	b.members = b.members[:0]
	fits := func(it *item) bool {
		itsLimit := min(limit, cmp.Or(s.schedule.retries[it.round].BatchLimit, limit))
		bytes := it.size - itemOverhead + 2
		if len(b.members) >= itsLimit || len(b.members) > 0 && bytes > space {
			return false
		}
		limit = itsLimit
		space -= bytes
		b.members = append(b.members, it)
		return true
	}
	full := false
	for i := 0; i < len(s.backlog.ready) && !full; i++ {
		first := s.backlog.ready[i]
		full = !fits(first)
		if line := s.backlog.keys[first.key]; line != nil {
			for k := 1; k < len(line.items) && !full && line.items[k].stage == stageGated; k++ {
				full = !fits(line.items[k])
			}
		}
	}
	if due := b.due(b.members[0]); !full && len(b.members) < limit && now.Before(due) {
		return nil, due
	}
	slices.SortFunc(b.members, func(x, y *item) int { return cmp.Compare(x.order, y.order) })
	return b.members, time.Time{}
}

// due is when a batch that begins with an item goes, although it is not full.
func (b *batcher) due(first *item) time.Time {
	s := b.s
	wait := s.settings.ep.Batch.MaxWait
	switch {
	case first.inLane() && s.schedule.retries[first.round].Attempts > 0: // its batch has been split
		return time.Time{}
	case first.inLane():
		return first.arrived.Add(wait)
	}
	linger := queueLinger
	if s.own.isReading() {
		linger = laneWait
	}
	return later(earlier(first.queued, first.arrived).Add(wait), first.arrived.Add(linger))
}
