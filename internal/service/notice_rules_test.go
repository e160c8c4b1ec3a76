package service

import (
	"fmt"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

func TestFlappingEndpointsSendFewNotices(t *testing.T) {
	for _, c := range []struct{ endpoints, want int }{{1, 8}, {500, maxNotices}} {
		start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
		var told registry.Told
		sent := 0
		for minute := range 24 * 60 {
			now := start.Add(time.Duration(minute) * time.Minute)
			facts := make([]endpointFacts, c.endpoints)
			for i := range facts {
				facts[i].ep = &model.Endpoint{ID: fmt.Sprint("ep_", i)}
				facts[i].health = model.Health{Suspended: minute >= i && (minute+i)%2 == 0, Since: now}
			}
			if items, next := decideNotice(told, facts, now); len(items) > 0 {
				told = next
				sent++
			}
		}
		if sent != c.want {
			t.Errorf("%d endpoints that flap every minute send %d notices in a day, want %d", c.endpoints, sent, c.want)
		}
	}
}
