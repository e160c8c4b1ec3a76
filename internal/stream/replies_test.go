package stream

import (
	"errors"
	"testing"
	"testing/synctest"
)

func TestOnlyAnUnheardRequestIsRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			failure      error
			times, calls int
			want         error
		}{
			{ErrNoResponder, 3, 4, nil},
			{ErrNoResponder, 1000, 40, ErrNoResponder},
			{errTimeout, 3, 1, errTimeout}, // it may have had its effect
		} {
			calls := 0
			got, err := untilAnswered(t.Context(), func() (int, error) {
				if calls++; calls <= c.times {
					return calls, c.failure
				}
				return calls, nil
			})
			if got != c.calls || !errors.Is(err, c.want) {
				t.Errorf("%v %d times: %d calls and %v, want %d and %v", c.failure, c.times, got, err, c.calls, c.want)
			}
		}
	})
}
