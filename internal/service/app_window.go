package service

import "time"

const (
	// listedTime is how far back the Svix API's lists go, unless they are told.
	listedTime = 90 * 24 * time.Hour
	// acceptanceDelay is the most by which a message's timestamp precedes its acceptance by the stream.
	acceptanceDelay = time.Minute
	// scanPage is how many records are read from the history at a time.
	scanPage = 256
)

// Window asks for a part of a list of the Svix API.
type Window struct {
	Limit int
	// Iterator is the id of the item after which the part starts, or with Backward, before which it ends.
	Iterator string
	Backward bool
	// After and Before are exclusive bounds on the items' times. Either may be zero.
	After, Before time.Time
}

// Slice is a part of a list. Done says that there is no more in the direction that was asked for.
type Slice[T any] struct {
	Items []T
	Done  bool
}

func badIterator() *Error {
	return invalid("iterator", "is not one that this list gave").WithHint("pass it unchanged, or leave it out")
}

func (w Window) holds(at time.Time) bool {
	return at.After(w.After) && (w.Before.IsZero() || at.Before(w.Before))
}

// since and until bound the acceptance of the messages that the window may hold.
func (w Window) since() time.Time {
	switch {
	case !w.After.IsZero():
		return w.After.Add(-acceptanceDelay)
	case !w.Before.IsZero():
		return w.Before.Add(-listedTime)
	}
	return time.Now().Add(-listedTime)
}

func (w Window) until() time.Time {
	if w.Before.IsZero() {
		return w.Before
	}
	return w.Before.Add(acceptanceDelay)
}

// pager cuts a window from items that are offered by falling event sequence.
type pager[T any] struct {
	window Window
	// mark is the event sequence of the window's iterator, or 0 if there is none.
	mark   uint64
	passed bool
	items  []T
	// more is set if an item did not fit, and finished once no later one can.
	more, finished bool
}

func newPager[T any](w Window, mark uint64) *pager[T] {
	return &pager[T]{window: w, mark: mark, passed: mark == 0, items: []T{}}
}

// offer adds an item if it is on the right side of the iterator, and takes agrees. takes may change the item.
func (p *pager[T]) offer(seq uint64, id string, item *T, takes func() (bool, error)) error {
	isMark := !p.passed && id == p.window.Iterator
	p.passed = p.passed || isMark || seq < p.mark
	backward := p.window.Backward && p.mark != 0
	p.finished = p.finished || backward && p.passed
	if p.finished || isMark || !backward && !p.passed {
		return nil
	}
	if ok, err := takes(); err != nil || !ok {
		return err
	}
	switch {
	case len(p.items) < p.window.Limit:
		p.items = append(p.items, *item)
	case backward:
		p.more = true
		p.items = append(p.items[1:], *item)
	default:
		p.more = true
		p.finished = true
	}
	return nil
}

func (p *pager[T]) slice() Slice[T] { return Slice[T]{Items: p.items, Done: !p.more} }
