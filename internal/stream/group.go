package stream

import (
	"context"
	"sync"
	"time"
)

// maxGather is the longest that a write waits for callers who are expected back.
const maxGather = 10 * time.Millisecond

// Group appends the messages of concurrent callers, whose order does not matter. Where the server
// syncs each write, they share one sync.
type Group struct {
	s        Stream
	gathered chan struct{} // tells run that the expected callers have come

	mu       sync.Mutex // guards the rest
	next     *groupWrite
	writing  bool
	expected int // how many callers were waiting when the last write ended
}

type groupWrite struct {
	msgs []Outgoing
	done chan struct{} // closed once acks or errs is set for each message
	acks []Ack
	errs []error
}

// Group returns a new group of writers to the stream.
func (s Stream) Group() *Group { return &Group{s: s, gathered: make(chan struct{}, 1)} }

// Append stores one message.
func (g *Group) Append(ctx context.Context, m Outgoing) (Ack, error) {
	if a := g.s.c.appender; !a.synced {
		ack, err := a.one(ctx, m)
		return ack.Ack, err
	}
	g.mu.Lock()
	if g.next == nil {
		g.next = &groupWrite{done: make(chan struct{})}
	}
	w := g.next
	i := len(w.msgs)
	w.msgs = append(w.msgs, m)
	if !g.writing {
		g.writing = true
		go g.run()
	}
	if len(w.msgs) == g.expected {
		select {
		case g.gathered <- struct{}{}:
		default:
		}
	}
	g.mu.Unlock()
	select {
	case <-w.done:
		return w.acks[i], w.errs[i]
	case <-ctx.Done():
		return Ack{}, ctx.Err()
	}
}

// run writes while there are callers. Each write takes whoever arrived during the one before.
func (g *Group) run() {
	for {
		g.mu.Lock()
		w := g.next
		g.next = nil
		g.writing = w != nil
		g.mu.Unlock()
		if w == nil {
			return
		}
		began := time.Now()
		g.write(w)
		g.gather(w, min(time.Since(began), maxGather))
	}
}

// gather answers the callers of a write. If they were many, it gives them a moment to come back
// with their next messages, since a batch costs nearly the same whatever its size.
func (g *Group) gather(done *groupWrite, wait time.Duration) {
	g.mu.Lock()
	g.expected = len(done.msgs)
	if g.next != nil {
		g.expected += len(g.next.msgs)
	}
	many := g.expected >= atomicWorthwhile
	select {
	case <-g.gathered:
	default:
	}
	g.mu.Unlock()
	close(done.done)
	if many {
		select {
		case <-g.gathered:
		case <-time.After(wait):
		}
	}
}

func (g *Group) write(w *groupWrite) {
	w.acks = make([]Ack, len(w.msgs))
	w.errs = make([]error, len(w.msgs))
	for at := 0; at < len(w.msgs); {
		n := FirstBatch(w.msgs[at:])
		acks, err := g.s.c.appender.unordered(context.Background(), w.msgs[at:at+n])
		for i := range n {
			switch {
			case err != nil:
				w.errs[at+i] = err
			case acks[i].Error != nil:
				w.errs[at+i] = acks[i].Error
			default:
				w.acks[at+i] = acks[i].Ack
			}
		}
		at += n
	}
}
