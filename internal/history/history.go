// Package history is the searchable index of events, deliveries and attempts.
package history

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

// Config says where the index lives and how far back it goes.
type Config struct {
	Dir       string
	Retention time.Duration
	Log       *slog.Logger
	Metrics   prometheus.Registerer
}

// History is one hub's index.
type History struct{}

// New checks cfg and starts nothing.
func New(b *broker.Broker, cfg Config) (*History, error) { return &History{}, nil }

// Run keeps the index up to date until ctx ends.
func (h *History) Run(ctx context.Context) error { <-ctx.Done(); return nil }

// Ready returns nil if the index can answer.
func (h *History) Ready(ctx context.Context) error { return ErrUnavailable }

// Sync returns once the index holds what the streams held at the call.
func (h *History) Sync(ctx context.Context) error { return ErrUnavailable }

// Events lists events.
func (h *History) Events(ctx context.Context, q EventQuery) (List[Event], error) {
	return List[Event]{}, ErrUnavailable
}

// Event finds the first acceptance of a tenant's event by its webhook id.
func (h *History) Event(ctx context.Context, tenant, webhookID string) (Event, error) {
	return Event{}, ErrUnavailable
}

// EventBySeq finds an event of any tenant.
func (h *History) EventBySeq(ctx context.Context, seq uint64) (Event, error) {
	return Event{}, ErrUnavailable
}

// Deliveries lists deliveries.
func (h *History) Deliveries(ctx context.Context, q DeliveryQuery) (List[Delivery], error) {
	return List[Delivery]{}, ErrUnavailable
}

// Delivery finds a delivery of any tenant.
func (h *History) Delivery(ctx context.Context, seq uint64, endpoint string) (Delivery, error) {
	return Delivery{}, ErrUnavailable
}

// Attempts returns a delivery's attempts, oldest first.
func (h *History) Attempts(ctx context.Context, seq uint64, endpoint string) ([]broker.Attempt, error) {
	return nil, ErrUnavailable
}

// Series returns one bucket for each step, oldest first, empty ones too.
func (h *History) Series(ctx context.Context, q SeriesQuery) ([]Bucket, error) {
	return nil, ErrUnavailable
}
