// Package keyedsem limits how much work runs at once for each of any number of keys.
package keyedsem

import (
	"context"
	"sync"
)

// Semaphore has a fixed number of slots for each key. It keeps nothing for a key that is not in use.
type Semaphore struct {
	size int

	mu   sync.Mutex // guards keys and their users
	keys map[string]*slot
}

type slot struct {
	taken chan struct{}
	users int
}

// New returns a Semaphore with size slots for each key.
func New(size int) *Semaphore { return &Semaphore{size: size, keys: map[string]*slot{}} }

// Do runs work once one of the key's slots is free.
func (s *Semaphore) Do(ctx context.Context, key string, work func() error) error {
	s.mu.Lock()
	own := s.keys[key]
	if own == nil {
		own = &slot{taken: make(chan struct{}, s.size)}
		s.keys[key] = own
	}
	own.users++
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		own.users--
		if own.users == 0 {
			delete(s.keys, key)
		}
	}()
	select {
	case own.taken <- struct{}{}:
		defer func() { <-own.taken }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}
