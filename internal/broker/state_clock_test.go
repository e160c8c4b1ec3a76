package broker

import (
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

func TestAHoldLastsNoLongerAfterTheClockIsSetBack(t *testing.T) {
	for _, storedAhead := range []time.Duration{0, 24 * time.Hour} {
		at := time.Now().Add(storedAhead)
		value, _ := model.Marshal(model.Health{Hold: at.Add(time.Hour)})
		h, err := readHealth(stream.Entry{Value: value, At: at})
		if left := time.Until(h.Hold).Round(time.Hour); err != nil || left != time.Hour || !h.Probe.IsZero() {
			t.Errorf("stored %s ahead: the hold ends in %s, and the probe is at %s; %v", storedAhead, left, h.Probe, err)
		}
	}
}
