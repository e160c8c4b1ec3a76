package broker

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// queueDedupe spans a change of router or of stream leader, which is when a hub writes
	// to a queue twice. Each id is held in the server's memory for this long.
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
	// Dead is how long dead letters are kept. Default: what was last set; for a new installation
	// DefaultDeadRetention, and for one from before there was a retention, for ever.
	Dead time.Duration
	// EventBytes caps the stored events; at the cap new ones are refused. Default: no cap.
	EventBytes int64
}

// DefaultAttemptRetention is three years.
const DefaultAttemptRetention = 1096 * 24 * time.Hour

// EnsureHub creates the hub's streams, or brings their retention and replicas up to date.
func (b *Broker) EnsureHub(ctx context.Context, keep Retention) error {
	if _, err := b.Servers(); err != nil {
		return cmp.Or(b.Connected(), err)
	}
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

	dead, err := b.deadConfig(ctx, keep.Dead)
	if err != nil {
		return err
	}

	spool := b.conn.Defaults(SpoolStream, spoolPrefix+">")
	spool.AllowDirect = true

	for _, cfg := range []jetstream.StreamConfig{
		b.Registry.Config(), hubTable(b.conn).Config(), b.Idempotency.config(),
		b.Routing.table().Config(), b.Audit.config(attempts.MaxAge), spool,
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
	if err := b.PassDamagedEnds(ctx); err != nil {
		return err
	}
	return b.updateRegions(ctx)
}

// updateRegions makes the streams that a region of an earlier release lacks, and raises the replicas of the others.
// A region with its own account may be out of reach, so that is left to the router which opens it.
func (b *Broker) updateRegions(ctx context.Context) error {
	if err := b.Accounts.Refresh(ctx); err != nil {
		return err
	}
	regions, err := b.Regions(ctx)
	for _, region := range regions {
		if !b.Accounts.Apart(region) {
			err = cmp.Or(err, b.EnsureRegion(ctx, region))
		}
	}
	return err
}

// OwnStreams lists the streams in the hub's account.
func (b *Broker) OwnStreams(ctx context.Context) ([]stream.Name, error) {
	return b.conn.Names(ctx, "outrider.>")
}

// OwnStream is Stream for one in the hub's account.
func (b *Broker) OwnStream(name stream.Name) stream.Stream { return b.conn.Stream(name) }

// Copies is the number of replicas of each stream.
func (b *Broker) Copies() int { return b.conn.Replicas() }

// Streams lists every stream of Outrider's, in all the accounts that there are credentials for.
func (b *Broker) Streams(ctx context.Context) ([]stream.Name, error) {
	names, err := b.OwnStreams(ctx)
	if err != nil {
		return nil, err
	}
	for _, region := range b.Accounts.withApart(nil) {
		conn, err := b.Accounts.region(region).Conn()
		if err != nil {
			return nil, err
		}
		for _, cfg := range b.allRegionStreams(region) {
			_, err := conn.Stream(stream.Name(cfg.Name)).Span(ctx)
			if err == nil {
				names = append(names, stream.Name(cfg.Name))
			} else if !errors.Is(err, stream.ErrNoStream) {
				return nil, err
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Restore creates a stream from a snapshot. If r is nil the stream is empty. A region's stream goes
// to its own account if there are credentials for one.
func (b *Broker) Restore(ctx context.Context, shape stream.Shape, r io.Reader) (err error) {
	conn := b.conn
	if region, ok := RegionOf(stream.Name(shape.Config.Name)); ok {
		if conn, err = b.Accounts.region(region).Conn(); err != nil {
			return err
		}
	}
	return conn.Restore(ctx, shape, r)
}

// ForgetOwners clears a restored stream of the leases of processes that are gone.
func (b *Broker) ForgetOwners(ctx context.Context, s stream.Name) error {
	if region, ok := strings.CutPrefix(string(s), statePrefix); ok {
		return b.Dispatchers(region, "").Forget(ctx)
	}
	if s == HubStream {
		// The regions may have been restored to other accounts than they were in.
		return cmp.Or(b.Routers("").Forget(ctx), b.Shares("").Forget(ctx), hubTable(b.conn).Purge(ctx, placementPrefix+"*"))
	}
	return nil
}

// EnsureRegion creates a region's streams. Concurrent callers share the work.
func (b *Broker) EnsureRegion(ctx context.Context, region string) error {
	_, err, _ := b.creating.Do(region, func() (any, error) {
		ctx := context.WithoutCancel(ctx)
		conn, err := b.Accounts.prepare(ctx, region)
		if err != nil {
			return nil, err
		}
		ensure := conn.EnsureOnce
		if conn != b.conn { // an edge may have found a way to delete a stream
			ensure = func(ctx context.Context, cfg jetstream.StreamConfig) error { return conn.Ensure(ctx, cfg, false) }
		}
		var g errgroup.Group
		for _, cfg := range b.regionStreams(region) {
			g.Go(func() error { return ensure(ctx, cfg) })
		}
		if err := g.Wait(); err != nil {
			return nil, err
		}
		// Regions lists a region by this stream, so it comes last.
		return nil, ensure(ctx, stateTable(b.Accounts, region).Config())
	})
	return err
}

func (b *Broker) regionStreams(region string) []jetstream.StreamConfig {
	lanes := b.conn.Defaults(lanesStream(region), regionSubject(region, "lane.>"))
	lanes.AllowDirect = true
	streams := []jetstream.StreamConfig{
		lanes,
		b.conn.Defaults(resultsStream(region), regionSubject(region, "results.>")),
		b.Endpoints.table(region).Config(),
	}
	for i := range QueueStreams {
		cfg := b.conn.Defaults(queuesStream(region, i), movedSubject(region, i, "*"), upgradeSubject(region, i, "*"))
		for lane := i; lane < model.Lanes; lane += QueueStreams {
			cfg.Subjects = append(cfg.Subjects, queueSubject(model.Queue{Region: region, Shard: lane, Endpoint: "*"}))
		}
		cfg.Duplicates = queueDedupe
		cfg.MaxConsumers = maxConsumers
		streams = append(streams, cfg)
	}
	return streams
}

// Regions lists, in order, the regions that have an account, or have had an endpoint or a
// dispatcher. It asks only the hub's account.
func (b *Broker) Regions(ctx context.Context) ([]string, error) {
	shared, err := sharedRegions(ctx, b.conn)
	if err != nil {
		return nil, err
	}
	return b.Accounts.withApart(shared), nil
}
