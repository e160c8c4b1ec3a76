package service

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	// lagMemory is how long a hub goes by what it last read of the tenants that are behind.
	lagMemory = 200 * time.Millisecond
	// quotaRetry is the wait that is advised at a limit which time alone does not lift.
	quotaRetry = 10 * time.Second
	// longestRetry bounds the wait that is advised at a rate limit.
	longestRetry = time.Hour
)

// tenantLimits refuses the posts of a tenant that is at one of its limits. Each hub counts the rate
// by itself. The tenant's router counts the events of all hubs, outboxes and NATS together, and
// while it holds events back, every hub refuses more.
type tenantLimits struct {
	registry *registry.Registry
	routing  broker.Routing
	rates    limiters

	mu       sync.Mutex // guards the rest
	lags     map[string]model.Lag
	lagsRead time.Time
}

// admit counts a number of events against a tenant's limits, or refuses them.
func (l *tenantLimits) admit(ctx context.Context, tenant string, events int) error {
	limits, err := l.registry.Limits(tenant)
	if err != nil || limits.EventsPerSecond == 0 && limits.QueuedBytes == 0 {
		return err
	}
	lag := l.lagOf(ctx, tenant)
	if limits.QueuedBytes > 0 && lag.Cause == model.LagQueuedBytes {
		return rateLimited(quotaRetry, "the tenant is at its limit of %d queued bytes", limits.QueuedBytes).
			WithHint("try again when its endpoints have taken some of their backlog, or have the operator raise limits.queued_bytes")
	}
	if limits.EventsPerSecond == 0 {
		return nil
	}
	var seconds float64
	if lag.Cause == model.LagRate {
		seconds = float64(lag.Events) / limits.EventsPerSecond
	} else {
		seconds = l.rates.take(tenant, limits.EventsPerSecond, events)
	}
	if seconds == 0 {
		return nil
	}
	wait := time.Duration(math.Ceil(min(seconds, longestRetry.Seconds()))) * time.Second
	return rateLimited(wait, "the tenant is over its limit of %g events a second", limits.EventsPerSecond).
		WithHint("send fewer, or have the operator raise limits.events_per_second")
}

// lagOf returns the zero Lag for a tenant that is not behind.
func (l *tenantLimits) lagOf(ctx context.Context, tenant string) model.Lag {
	l.mu.Lock()
	lags := l.lags
	stale := time.Since(l.lagsRead) >= lagMemory
	if stale {
		l.lagsRead = time.Now() // other callers go by the old ones meanwhile
	}
	l.mu.Unlock()
	if !stale {
		return lags[tenant]
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	routing, err := l.routing.Get(ctx)
	if err != nil {
		return lags[tenant] // the router enforces the limits in any case
	}
	lags = make(map[string]model.Lag, len(routing.Behind))
	for _, lag := range routing.Behind {
		lags[lag.Tenant] = lag
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lags = lags
	return lags[tenant]
}

func rateLimited(wait time.Duration, format string, args ...any) *Error {
	e := Errorf(RateLimited, "", format, args...)
	e.RetryAfter = wait
	return e
}
