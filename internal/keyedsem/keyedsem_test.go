package keyedsem

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFullKeyHoldsUpNoOther(t *testing.T) {
	// The bubble's clock moves only when every goroutine is blocked, so the timeout proves a wait.
	synctest.Test(t, func(t *testing.T) {
		s := New(1)
		nothing := func() error { return nil }
		err := s.Do(t.Context(), "a", func() error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			if err := s.Do(ctx, "a", nothing); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("a second user of the key: %v", err)
			}
			return s.Do(t.Context(), "b", nothing)
		})
		if err != nil || len(s.keys) != 0 {
			t.Errorf("error %v, %d keys kept", err, len(s.keys))
		}
	})
}
