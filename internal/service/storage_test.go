package service

import (
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/stream"
)

func TestTheForecastOfAFullStore(t *testing.T) {
	start := storageSample{time.Unix(0, 0), 1000}
	space := stream.Space{Free: 700, Reserve: 100}
	for _, c := range []struct {
		after  time.Duration
		used   uint64
		copies int
		want   time.Duration
	}{
		{time.Hour, 1100, 1, 6 * time.Hour},
		{time.Hour, 1100, 3, 2 * time.Hour},
		{time.Hour, 900, 1, 0},
		{time.Minute, 1100, 1, 0},
	} {
		if got := fullIn(start, storageSample{start.at.Add(c.after), c.used}, space, c.copies); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
