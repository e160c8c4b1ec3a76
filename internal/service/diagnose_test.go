package service

import (
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func TestAnOpenBreakerKeepsItsDispatchersReason(t *testing.T) {
	const reason = "the breaker is open after 10 failures in a row; last: HTTP 500"
	if rank, got := diagnose(wire.Trouble{State: "active", Reason: reason}, model.Health{Open: true}, false, time.Now()); rank == 0 || got != reason {
		t.Errorf("rank %d, reason %q", rank, got)
	}
}
