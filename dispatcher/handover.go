package dispatcher

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// handoverWait is how long a whole lane waits for its requests in flight. After it the lane
	// is handed over without the endpoints that are still busy.
	handoverWait = 500 * time.Millisecond
	// recordTime is what a draining endpoint is allowed beyond its timeout to record the result.
	recordTime = 5 * time.Second
)

// fence keeps a sender from sending while an earlier owner of its lane still has requests under way.
type fence struct {
	lease.Draining
	until time.Time
}

// handOver stops every sender, lets the next owner have the lane, and returns when they are all done.
func (l *lane) handOver() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	senders := l.snapshot()
	fences := make([]fence, len(senders))
	for i, s := range senders {
		s.update(func() {
			s.phase = phaseStopping
			fences[i] = s.fence
		})
	}
	waiting, cancel := context.WithTimeout(l.d.storing, handoverWait)
	defer cancel()
	for _, s := range senders {
		select {
		case <-s.retired:
		case <-waiting.Done():
		}
	}
	l.clearBusy(senders)

	var draining []lease.Draining
	busy := map[*sender]string{} // the id of each one's Draining
	for i, s := range senders {
		s.mu.Lock()
		if left := time.Until(fences[i].until); left > 0 { // an earlier owner is still at it
			fences[i].For = left
			draining = append(draining, fences[i].Draining)
		} else if !s.quiet() {
			busy[s] = model.NewID("")
			draining = append(draining, lease.Draining{
				ID: busy[s], Shard: l.lease.Shard, Endpoint: s.queue.Endpoint, For: max(time.Until(s.pace.deadline), 0) + recordTime,
			})
		}
		s.mu.Unlock()
	}
	l.lease.Release(draining...)

	var wg sync.WaitGroup
	for _, s := range senders {
		wg.Go(func() {
			select {
			case <-s.retired:
			case <-l.d.storing.Done():
			}
			if id := busy[s]; id != "" {
				l.d.b.Control.Free(l.d.cfg.Region, id)
			}
		})
	}
	wg.Wait()
}

// clearBusy returns once no move is under way, and the senders that are still busy have nothing
// left in the lane. The next owner then finds in the lane only what nobody is sending.
func (l *lane) clearBusy(senders []*sender) {
	for !l.lease.Lost() {
		cleared := true
		for _, s := range senders {
			s.update(func() {
				inLane := !s.quiet() && s.backlog.firstInLane() != nil
				s.backlog.spilling = inLane
				cleared = cleared && !inLane && s.own.moving == 0
			})
		}
		if cleared || !retry.Sleep(l.d.storing, 10*time.Millisecond) {
			return
		}
	}
}

// freedElsewhere takes the news that an earlier owner's requests are over.
func (d *Dispatcher) freedElsewhere(id string) {
	d.freed.add(id)
	for i := range d.lanes {
		if l := d.lanes[i].Load(); l != nil {
			l.free(id)
		}
	}
}

func (l *lane) free(id string) {
	for _, draining := range l.lease.Draining {
		if draining.ID == id {
			l.ifPresent(draining.Endpoint, func(s *sender) { s.fence = fence{} })
		}
	}
}

// freedSet remembers for a while the ids of the drainings that are over.
type freedSet struct {
	mu sync.Mutex // guards at
	at map[string]time.Time
}

const freedMemory = 30 * time.Second

func (f *freedSet) add(id string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.at == nil {
		f.at = map[string]time.Time{}
	}
	maps.DeleteFunc(f.at, func(_ string, at time.Time) bool { return time.Since(at) > freedMemory })
	f.at[id] = time.Now()
}

func (f *freedSet) has(id string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, ok := f.at[id]
	return ok
}
