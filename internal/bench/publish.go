package bench

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	publishers = 64
	// quietRate is the events a second at which latency is measured.
	quietRate = 100
	// batchSize is the number of events in a batch request.
	batchSize = 500
)

// target is where an event is posted, and with which type.
type target struct {
	url, eventType string
}

// to routes every event the same way.
func to(url, eventType string) func(int) target {
	return func(int) target { return target{url: url, eventType: eventType} }
}

// load is a series of events to post.
type load struct {
	// tally says how many events there are, and records when each is sent.
	tally *tally
	// route returns the target of the load's event i.
	route func(i int) target
	// rate is events a second. Default: as fast as they are accepted.
	rate int
	// size is that of an event in bytes. Default: eventSize.
	size int
	// batch is the number of events in a batch request. Default: batchSize.
	batch int
	// svix makes each event a message of the Svix API.
	svix bool
}

// publish posts the events one to a request.
func (l load) publish(ctx context.Context) error {
	source := newSource()
	size := cmp.Or(l.size, eventSize)
	began := now()
	return parallel(ctx, publishers, l.tally.events(), func(ctx context.Context, w *worker, i int) error {
		target := l.route(i)
		contentType := "application/cloudevents+json"
		if l.svix {
			contentType = "application/json"
			w.buf = appendMessage(w.buf[:0], target.eventType, l.tally.first+i, size)
		} else {
			w.buf = appendEvent(w.buf[:0], source, target.eventType, l.tally.first+i, size)
		}
		l.tally.sent[i].Store(l.awaitTurn(ctx, began, i))
		return w.post(ctx, target.url, contentType, w.buf)
	})
}

// awaitTurn sleeps until event i is due, and returns the time from which its latency counts. If every
// publisher was busy when it fell due, that wait counts too; otherwise a stall would hide itself.
func (l load) awaitTurn(ctx context.Context, began int64, i int) int64 {
	if l.rate == 0 {
		return now()
	}
	due := began + int64(i)*int64(time.Second)/int64(l.rate)
	wait := time.Duration(due - now())
	if wait < 0 {
		return due
	}
	retry.Sleep(ctx, wait)
	return now()
}

// publishBatches posts the events in batches, as fast as they are accepted. All of a batch goes to
// the target of its first event. With one worker, the events are accepted in order.
func (l load) publishBatches(ctx context.Context, workers int) error {
	source := newSource()
	events := l.tally.events()
	size := cmp.Or(l.batch, batchSize)
	batches := (events + size - 1) / size
	// Bodies are made one at a time. Many at once would delay this process's sinks and other publishers.
	var making sync.Mutex
	return parallel(ctx, workers, batches, func(ctx context.Context, w *worker, batch int) error {
		start := batch * size
		target := l.route(start)
		making.Lock()
		w.buf = append(slices.Grow(w.buf[:0], size*(eventSize+1)+1), '[')
		for i := start; i < min(start+size, events); i++ {
			if i > start {
				w.buf = append(w.buf, ',')
			}
			w.buf = appendEvent(w.buf, source, target.eventType, l.tally.first+i, eventSize)
			l.tally.sent[i].Store(now())
		}
		w.buf = append(w.buf, ']')
		making.Unlock()
		return w.post(ctx, target.url, "application/cloudevents-batch+json", w.buf)
	})
}
