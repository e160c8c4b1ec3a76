package service

import (
	"context"
	"errors"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/keyedsem"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// intake is what all publishers share.
type intake struct {
	events   *broker.Events
	validate registry.Validator
	limits   *tenantLimits
	// batches and large give each tenant its turns for batches and for large events.
	batches, large     *keyedsem.Semaphore
	stored, duplicates prometheus.Counter
}

func newIntake(b *broker.Broker, reg *registry.Registry, metrics prometheus.Registerer) *intake {
	results := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "outrider_api_events_total", Help: "Events accepted over HTTP."}, []string{"result"})
	return &intake{
		events:     b.Events,
		validate:   reg.Validator(),
		limits:     &tenantLimits{registry: reg, routing: b.Routing},
		batches:    keyedsem.New(1),
		large:      keyedsem.New(4),
		stored:     results.WithLabelValues("stored"),
		duplicates: results.WithLabelValues("duplicate"),
	}
}

// accepted counts an event that has been stored, and describes it.
func (in *intake) accepted(event *envelope.Event, stored broker.Accepted) wire.Accepted {
	if stored.Duplicate {
		in.duplicates.Inc()
	} else {
		in.stored.Inc()
	}
	return wire.Accepted{ID: event.ID(), WebhookID: stored.WebhookID, Duplicate: stored.Duplicate}
}

// Publisher accepts events for one tenant.
type Publisher struct {
	intake *intake
	limits envelope.Limits
	tenant string
}

// Publisher opens a tenant's intake for an admin, or for a publisher's token that reaches it.
func (s *Service) Publisher(p Principal, tenant string) (Publisher, error) {
	if err := p.mayPublish(tenant); err != nil {
		return Publisher{}, err
	}
	return Publisher{intake: s.intake, limits: s.cfg.Limits, tenant: tenant}, nil
}

// largePost is the size from which a post takes its turn with the tenant's others.
const largePost = 64 << 10

// InTurn runs the parsing and publishing of a post of some size. A hub works on one large batch of
// a tenant at a time, and on four of its large events, so other tenants' events wait behind no more.
func (p Publisher) InTurn(ctx context.Context, size int, batch bool, work func() error) error {
	switch {
	case size < largePost:
		return work()
	case batch:
		return p.intake.batches.Do(ctx, p.tenant, work)
	}
	return p.intake.large.Do(ctx, p.tenant, work)
}

// Publish checks an event against the catalogue and the tenant's limits, and returns once it is stored. traceparent is
// stored with it, and may be empty.
func (p Publisher) Publish(ctx context.Context, event *envelope.Event, traceparent string) (wire.Accepted, error) {
	stored, err := p.store(ctx, event, traceparent)
	if err != nil {
		return wire.Accepted{}, err
	}
	return p.intake.accepted(event, stored), nil
}

func (p Publisher) store(ctx context.Context, event *envelope.Event, traceparent string) (broker.Accepted, error) {
	if err := p.intake.validate(ctx, event); err != nil {
		return broker.Accepted{}, err
	}
	if err := p.intake.limits.admit(ctx, p.tenant, 1); err != nil {
		return broker.Accepted{}, err
	}
	return p.intake.events.AcceptOne(ctx, broker.Incoming{Tenant: p.tenant, Event: event, Trace: traceparent})
}

// PublishBatch is Publish for several events. If the catalogue refuses one, none is stored.
func (p Publisher) PublishBatch(ctx context.Context, events []*envelope.Event, traceparent string) ([]wire.Accepted, error) {
	incoming := make([]broker.Incoming, len(events))
	for i, event := range events {
		if err := p.intake.validate(ctx, event); err != nil {
			var fault *registry.SchemaError
			if errors.As(err, &fault) {
				fault.Field = IndexPath("", i) + "." + fault.Field
			}
			return nil, err
		}
		if err := p.intake.events.Fits(event); err != nil {
			return nil, err
		}
		incoming[i] = broker.Incoming{Tenant: p.tenant, Event: event, Trace: traceparent}
	}
	if err := p.intake.limits.admit(ctx, p.tenant, len(events)); err != nil {
		return nil, err
	}
	// NATS does nothing else for a connection while it stores a batch, so a large one goes in parts.
	const partSize = 128
	stored := make([]broker.Accepted, 0, len(incoming))
	for part := range slices.Chunk(incoming, partSize) {
		acks, err := p.intake.events.Accept(ctx, part)
		if err != nil {
			return nil, err
		}
		stored = append(stored, acks...)
	}
	accepted := make([]wire.Accepted, len(stored))
	for i := range stored {
		accepted[i] = p.intake.accepted(events[i], stored[i])
	}
	return accepted, nil
}
