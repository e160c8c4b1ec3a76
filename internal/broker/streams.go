package broker

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// queueDedupe spans a change of router or of stream leader, which is when a queue is
	// written twice. Each id is held in the server's memory for this long.
	queueDedupe = 30 * time.Second
	// maxConsumers lifts the server's default of 1,000 a stream.
	maxConsumers = 1 << 20
)

// Retention says how long the hub's streams keep things.
type Retention struct {
	// Dedupe is how long a repeated source and id is recognised. Default: 10 minutes.
	Dedupe time.Duration
	// Attempts is how long attempt and routing records are kept. Default: 3 years.
	Attempts time.Duration
	// Rejected is how long invalid events from NATS are kept. Default: 30 days.
	Rejected time.Duration
	// EventBytes caps the stored events; at the cap new ones are refused. Default: no cap.
	EventBytes int64
}

// DefaultAttemptRetention is three years.
const DefaultAttemptRetention = 1096 * 24 * time.Hour

// EnsureHub creates the hub's streams, or brings their retention and replicas up to date.
func (b *Broker) EnsureHub(ctx context.Context, keep Retention) error {
	inbox := b.conn.Defaults(InboxStream, eventsPrefix+">", alertSubject, regionSubject("*", "alerts"))

	rejected := b.conn.Defaults(RejectedStream, rejectedSubject)
	rejected.MaxAge = cmp.Or(keep.Rejected, 30*24*time.Hour)

	// Events has no MaxAge: only the router knows what has been routed, so it does the pruning.
	events := b.conn.Defaults(EventsStream, acceptedSubject)
	events.Duplicates = cmp.Or(keep.Dedupe, 10*time.Minute)
	events.MaxBytes, events.AllowDirect = cmp.Or(keep.EventBytes, -1), true

	routes := b.conn.Defaults(RoutesStream, routesSubject)
	attempts := b.conn.Defaults(AttemptsStream, regionSubject("*", "attempts"))
	for _, log := range []*jetstream.StreamConfig{&routes, &attempts} {
		log.MaxAge = cmp.Or(keep.Attempts, DefaultAttemptRetention)
		log.DenyDelete, log.DenyPurge = true, true
	}

	dead := b.conn.Defaults(DeadStream, regionSubject("*", "dead.>"))
	dead.MaxMsgsPerSubject = 1

	for _, cfg := range []jetstream.StreamConfig{
		b.Registry.Config(), hubTable(b.conn).Config(),
		routes, attempts, dead, rejected, inbox, events,
	} {
		if err := b.conn.Ensure(ctx, cfg, true); err != nil {
			return err
		}
	}
	b.Events.uncapped.Store(keep.EventBytes == 0)
	if err := b.fillLostEvents(ctx); err != nil {
		return err
	}
	return b.updateRegions(ctx)
}

// updateRegions raises the replicas of the regions' streams, which are otherwise set only when made.
func (b *Broker) updateRegions(ctx context.Context) error {
	regions, err := b.Regions(ctx)
	for _, region := range regions {
		err = cmp.Or(err, b.EnsureRegion(ctx, region.Name))
		for _, shard := range region.Shards {
			err = cmp.Or(err, b.EnsureQueue(ctx, model.Queue{Region: region.Name, Shard: shard}))
		}
	}
	return err
}

// Streams lists every stream of Outrider's.
func (b *Broker) Streams(ctx context.Context) ([]stream.Name, error) {
	return b.conn.Names(ctx, "outrider.>")
}

// Restore creates a stream from a snapshot. If r is nil the stream is empty.
func (b *Broker) Restore(ctx context.Context, shape stream.Shape, r io.Reader) error {
	return b.conn.Restore(ctx, shape, r)
}

// ForgetOwners clears a restored stream of the leases of processes that are gone.
func (b *Broker) ForgetOwners(ctx context.Context, s stream.Name) error {
	if region, ok := strings.CutPrefix(string(s), statePrefix); ok {
		return b.Dispatchers(region, "").Forget(ctx)
	}
	if s == hubStream {
		return b.Routers("").Forget(ctx)
	}
	return nil
}

// EnsureRegion creates the stream that holds a region's leases and delivery state.
func (b *Broker) EnsureRegion(ctx context.Context, region string) error {
	return b.conn.EnsureOnce(ctx, stateTable(b.conn, region).Config())
}

// EnsureQueue creates the stream that holds q.
func (b *Broker) EnsureQueue(ctx context.Context, q model.Queue) error {
	q.Endpoint = "*"
	cfg := b.conn.Defaults(StreamOf(q), queueSubject(q))
	cfg.Retention, cfg.Duplicates, cfg.MaxConsumers = jetstream.WorkQueuePolicy, queueDedupe, maxConsumers
	cfg.AllowMsgTTL = true
	return b.conn.EnsureOnce(ctx, cfg)
}

// Region is a region and those of its shards that have been used.
type Region struct {
	Name   string
	Shards []int
}

// Regions lists the regions that have had an endpoint or a dispatcher, by name.
func (b *Broker) Regions(ctx context.Context) ([]Region, error) {
	streams, err := b.Streams(ctx)
	if err != nil {
		return nil, err
	}
	var regions []Region
	for _, s := range streams {
		name, ok := strings.CutPrefix(string(s), statePrefix)
		if !ok {
			continue
		}
		region := Region{Name: name}
		for shard := range model.Shards {
			if _, used := slices.BinarySearch(streams, queueStream(name, shard)); used {
				region.Shards = append(region.Shards, shard)
			}
		}
		regions = append(regions, region)
	}
	return regions, nil
}
