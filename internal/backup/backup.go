package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// maxWait is how long a backup waits for the router to catch up, and for a quiet moment.
	maxWait = 2 * time.Minute
	// tries is how often the snapshot of one stream is begun, since a change of leader ends it.
	tries = 3
)

var (
	errDisturbed   = errors.New("dead letters are being replayed or discarded, or an endpoint is moving to another region")
	errUncollected = errors.New("dispatchers are recording results that no hub collects")
	errUpgrading   = errors.New("a hub is upgrading the queues of an earlier release")
)

type taker struct {
	b     *broker.Broker
	dir   string
	log   *slog.Logger
	reg   *registry.Registry
	parts map[stream.Name]Part
	// accepted is the last event that the backup must hold, and behind the tenants that were behind when it copied the routes.
	accepted uint64
	behind   []model.Lag
	// format1 lists the regions that had no lanes, and oldQueues the streams of format 1 that were copied.
	format1   []string
	oldQueues []broker.OldQueue
}

// Take writes a backup to dir, which must be empty or absent. It holds every event accepted
// before the call. What is delivered while it runs may be delivered again after a restore.
//
// The streams are copied one after another, so their order matters. A delivery passes from the
// inbox to a lane to a queue to the dead letters, and is copied in that order so that it cannot slip between
// two copies. Routes go before the lanes, so whatever the lanes missed is routed again. Endpoints and
// events go later still, so that nothing refers to one that the backup lacks.
func Take(ctx context.Context, b *broker.Broker, dir string, log *slog.Logger) (Manifest, error) {
	m := Manifest{Began: time.Now().UTC()}
	if _, err := b.Events.Span(ctx); errors.Is(err, stream.ErrNoStream) {
		return m, errors.New("there is nothing to back up: no hub has stored anything here; check the address and the account")
	} else if err != nil {
		return m, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return m, err
	}
	if entries, err := os.ReadDir(dir); err != nil {
		return m, err
	} else if len(entries) > 0 {
		return m, fmt.Errorf("%s is not empty; give a new directory for each backup", dir)
	}
	// No secret is opened, so any key will do.
	reg, err := registry.New(b, registry.Config{Master: registry.Keyring{registry.NewSealKey()}, Log: log})
	if err != nil {
		return m, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	go func() { stop(reg.Run(ctx)) }()

	t := &taker{b: b, dir: dir, log: log, reg: reg, parts: map[stream.Name]Part{}}
	for _, step := range []func(context.Context) error{t.awaitRouter, t.copyWork, t.copyRecords, t.checkBehind, t.checkNoUpgrade} {
		if err := step(ctx); err != nil {
			return m, errors.Join(err, context.Cause(ctx))
		}
	}
	for _, s := range slices.Sorted(maps.Keys(t.parts)) {
		m.Streams = append(m.Streams, t.parts[s])
	}
	return m, m.write(dir)
}

// routing reports whether a hub is at work. Without one, nothing passes between queues.
func (t *taker) routing(ctx context.Context) (bool, error) {
	routers := t.b.Routers("")
	before, err := routers.Roster(ctx)
	if err != nil || len(before.Members) == 0 {
		return false, err
	}
	for deadline := time.Now().Add(lease.Time); time.Now().Before(deadline) && retry.Sleep(ctx, 100*time.Millisecond); {
		if now, err := routers.Roster(ctx); err != nil || !slices.Equal(now.Members, before.Members) {
			return true, err
		}
	}
	return false, ctx.Err()
}

// awaitRouter waits until what was accepted so far is in its queues. A routed event may be pruned
// at once, and would otherwise be in neither copy. It does not wait for tenants that are behind: see checkBehind.
func (t *taker) awaitRouter(ctx context.Context) error {
	deadline := time.Now().Add(maxWait)
	for _, s := range []stream.Name{broker.InboxStream, broker.EventsStream} {
		start, err := t.b.Stream(s).Span(ctx)
		if err != nil {
			return err
		}
		if s == broker.EventsStream {
			t.accepted = start.Last
		}
		for {
			if done, err := t.passed(ctx, s); err != nil {
				return err
			} else if done >= start.Last {
				break
			}
			if routing, err := t.routing(ctx); err != nil || !routing {
				return err
			}
			if time.Now().After(deadline) {
				return errors.New("the router is not catching up; see outrider status, or stop the hubs and try again")
			}
		}
	}
	return nil
}

// passed returns the last message of the inbox, or of the events, that the router is done with.
func (t *taker) passed(ctx context.Context, s stream.Name) (uint64, error) {
	if s == broker.EventsStream {
		routing, err := t.b.Routing.Get(ctx)
		return routing.Through(model.AllShares), err
	}
	span, err := t.b.Stream(s).Span(ctx)
	return span.Last - span.Messages, err
}

// copyWork copies what is still to be delivered. A replay or a move carries deliveries against the
// order of copying, so after one it starts again.
func (t *taker) copyWork(ctx context.Context) error {
	for deadline := time.Now().Add(maxWait); ; {
		err := t.copyWorkOnce(ctx)
		if !errors.Is(err, errDisturbed) && !errors.Is(err, errUncollected) && !errors.Is(err, errUpgrading) {
			return err
		}
		t.log.Info("copying the queues again", "cause", err)
		if time.Now().After(deadline) || !retry.Sleep(ctx, time.Second) {
			return fmt.Errorf("%w; try again when that is over", err)
		}
	}
}

func (t *taker) copyWorkOnce(ctx context.Context) error {
	before, err := t.observe(ctx)
	if err != nil {
		return err
	}
	if err := t.copyRouting(ctx); err != nil {
		return err
	}
	regions, err := t.b.Regions(ctx)
	if err != nil {
		return err
	}
	for _, region := range slices.Compact(slices.Sorted(maps.Values(before.regions))) {
		if !slices.Contains(regions, region) && t.b.Accounts.Gone(region) {
			return t.b.Accounts.CheckRoom(ctx, region) // which says that its credentials are missing
		}
	}
	for _, region := range regions {
		if err := t.copyRegion(ctx, region); err != nil {
			return err
		}
	}
	streams, err := t.b.Streams(ctx)
	if err != nil {
		return err
	}
	tables := slices.DeleteFunc(streams, func(s stream.Name) bool { return !broker.IsTable(s) })
	if err := t.copy(ctx, append([]stream.Name{broker.DeadStream}, tables...)...); err != nil {
		return err
	}
	after, err := t.observe(ctx)
	if err != nil {
		return err
	}
	return t.compare(ctx, before, after)
}

// copyRouting copies the inbox, the routers' position and the routes.
func (t *taker) copyRouting(ctx context.Context) error {
	if err := t.copy(ctx, broker.InboxStream); err != nil {
		return err
	}
	routing, err := t.b.Routing.Get(ctx)
	if err != nil {
		return err
	}
	t.behind = routing.Behind
	if routing.Revision == 0 { // format 1 has no position but its last route
		return t.copy(ctx, broker.RoutesStream)
	}
	return t.copy(ctx, broker.RoutingStream, broker.RoutesStream, broker.SpoolStream)
}

// checkBehind fails if events that were waiting to be routed have been routed and pruned since,
// so that they are in neither copy.
func (t *taker) checkBehind(context.Context) error {
	for _, lag := range t.behind {
		if lag.From <= t.accepted && lag.From < t.parts[broker.EventsStream].State.FirstSeq {
			return fmt.Errorf("tenant %s was behind, and its events were pruned before they were copied; try again when outrider status shows that it has caught up", lag.Tenant)
		}
	}
	return nil
}

// copyRegion copies a region's lanes, results and queues. A dead letter of a delivery that leaves
// its queue meanwhile is in none of those copies, so it must reach the hub's stream before that is copied.
func (t *taker) copyRegion(ctx context.Context, region string) error {
	_, err := t.b.Lanes.Span(ctx, region)
	hasLanes := err == nil
	if err != nil && !errors.Is(err, stream.ErrNoStream) {
		return err
	}
	if err := t.copyOldQueues(ctx, region, hasLanes); err != nil {
		return err
	}
	if !hasLanes {
		t.format1 = append(t.format1, region)
		return nil
	}
	backlog, err := t.b.Backlogs.OfRegion(ctx, region)
	if err != nil {
		return err
	}
	streams := broker.WorkStreams(region)
	if err := t.copy(ctx, streams...); err != nil {
		return err
	}
	lanes := t.parts[streams[0]]
	lanes.Deliveries = backlog.Count
	t.parts[streams[0]] = lanes
	return t.awaitCollector(ctx, region, t.parts[streams[1]].State.LastSeq)
}

// copyOldQueues copies the queues that a region has in format 1. A region that also has lanes is
// partly upgraded, and can be copied only while no hub goes on with that.
func (t *taker) copyOldQueues(ctx context.Context, region string, hasLanes bool) error {
	open, err := t.b.State.IsOpen(ctx, region)
	if err != nil || open {
		return err
	}
	old, err := t.b.Upgrade.OldQueues(ctx, region)
	if err != nil || len(old) == 0 {
		return err
	}
	if hasLanes {
		routing, err := t.routing(ctx)
		if err != nil {
			return err
		}
		if routing {
			return errUpgrading
		}
	}
	for _, o := range old {
		deliveries, err := t.b.Upgrade.Count(ctx, o)
		if err != nil {
			return err
		}
		if err := t.copy(ctx, o.Stream()); err != nil {
			return err
		}
		part := t.parts[o.Stream()]
		part.Deliveries = deliveries
		t.parts[o.Stream()] = part
	}
	t.oldQueues = append(t.oldQueues, old...)
	return nil
}

// checkNoUpgrade fails if a hub has begun or finished upgrading what was copied in format 1. The
// copies of the old queues and of the new ones then do not fit together.
func (t *taker) checkNoUpgrade(ctx context.Context) error {
	streams, err := t.b.Streams(ctx)
	if err != nil {
		return err
	}
	begun := slices.ContainsFunc(t.format1, func(region string) bool { return slices.Contains(streams, broker.WorkStreams(region)[0]) })
	carried := slices.ContainsFunc(t.oldQueues, func(o broker.OldQueue) bool { return !slices.Contains(streams, o.Stream()) })
	if begun || carried {
		return fmt.Errorf("%w; take the backup again when that is over", errUpgrading)
	}
	return nil
}

// awaitCollector waits until a hub has taken the results that a region has after the copied ones.
func (t *taker) awaitCollector(ctx context.Context, region string, copied uint64) error {
	span, err := t.b.Results.Span(ctx, region)
	if err != nil || span.Last == copied {
		return err
	}
	for deadline := time.Now().Add(maxWait); time.Now().Before(deadline); {
		collected, err := t.b.Results.Collected(ctx, region)
		if err != nil || collected.Seq >= span.Last {
			return err
		}
		routing, err := t.routing(ctx)
		if err != nil {
			return err
		}
		if !routing {
			break
		}
	}
	return errUncollected
}

// view is what tells whether deliveries have changed places.
type view struct {
	unburied uint64 // dead letters ever removed
	regions  map[string]string
	moving   bool
}

func (t *taker) observe(ctx context.Context) (view, error) {
	dead, err := t.b.Dead.Span(ctx)
	if err == nil {
		err = t.reg.Sync(ctx)
	}
	v := view{unburied: dead.Last - dead.Messages, regions: map[string]string{}}
	for _, ep := range t.reg.AllEndpoints() {
		v.regions[ep.ID], v.moving = ep.Region, v.moving || ep.MoveTo != ""
	}
	return v, err
}

func (t *taker) compare(ctx context.Context, before, after view) error {
	for id, region := range before.regions {
		if now, ok := after.regions[id]; ok && now != region {
			return errDisturbed
		}
	}
	if before.unburied != after.unburied {
		return errDisturbed
	}
	if !before.moving && !after.moving {
		return nil
	}
	if routing, err := t.routing(ctx); err != nil || !routing {
		return err
	}
	return errDisturbed
}

// copyRecords copies the logs, and notes the streams that were made meanwhile.
func (t *taker) copyRecords(ctx context.Context) error {
	if err := t.copy(ctx, broker.RejectedStream, broker.AttemptsStream, broker.EventsStream); err != nil {
		return err
	}
	streams, err := t.b.Streams(ctx)
	if err == nil && slices.Contains(streams, broker.AuditStream) { // format 1 has none
		err = t.copy(ctx, broker.AuditStream)
	}
	if err != nil {
		return err
	}
	for _, s := range streams {
		if _, copied := t.parts[s]; !copied && !broker.IsDerived(s) {
			shape, err := t.b.Stream(s).Shape(ctx)
			if err != nil {
				return fmt.Errorf("describe %s: %w", s, err)
			}
			t.parts[s] = Part{Shape: shape}
		}
	}
	return nil
}

func (t *taker) copy(ctx context.Context, streams ...stream.Name) error {
	for _, s := range streams {
		var (
			p   Part
			err error
		)
		for try := 1; ; try++ {
			p.SHA256, err = writeFile(fileOf(t.dir, s), func(w io.Writer) (err error) {
				p.Shape, err = t.b.Stream(s).Snapshot(ctx, w)
				return err
			})
			if err == nil {
				break
			}
			if try == tries || !retry.Sleep(ctx, time.Second) {
				return fmt.Errorf("copy %s: %w", s, err)
			}
			t.log.Warn("copying a stream again", "stream", s, "error", err)
		}
		t.parts[s] = p
	}
	return nil
}
