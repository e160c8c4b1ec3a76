package stream

import (
	"context"
	"sync"
)

// Group appends the messages of concurrent callers, whose order does not matter. Where the server
// syncs each write, they share one sync.
type Group struct {
	s Stream

	mu      sync.Mutex // guards the rest
	next    *groupWrite
	writing bool
}

type groupWrite struct {
	msgs []Outgoing
	done chan struct{} // closed once acks or errs is set for each message
	acks []Ack
	errs []error
}

// Group returns a new group of writers to the stream.
func (s Stream) Group() *Group { return &Group{s: s} }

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
	g.mu.Unlock()
	select {
	case <-w.done:
		return w.acks[i], w.errs[i]
	case <-ctx.Done():
		return Ack{}, ctx.Err()
	}
}

// run writes while there are callers. It adds no delay: each write takes whoever arrived during the one before.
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
		g.write(w)
		close(w.done)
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
