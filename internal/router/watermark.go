package router

import (
	"context"
	"sync"
)

// watermark is a number that only rises, and can be waited for. The zero value is ready.
type watermark struct {
	mu    sync.Mutex // guards the rest
	value uint64
	risen chan struct{} // closed at the next rise
}

func (w *watermark) raise(to uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.value = max(w.value, to)
	if w.risen != nil {
		close(w.risen)
		w.risen = nil
	}
}

func (w *watermark) load() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.value
}

// reach returns once the watermark is at least at want, or ctx ends.
func (w *watermark) reach(ctx context.Context, want uint64) error {
	for {
		w.mu.Lock()
		if w.value >= want {
			w.mu.Unlock()
			return nil
		}
		if w.risen == nil {
			w.risen = make(chan struct{})
		}
		risen := w.risen
		w.mu.Unlock()
		select {
		case <-risen:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
