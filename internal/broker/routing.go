package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Routing holds the record of how far the events have been routed, which all hubs change by
// compare-and-swap. It has a stream to itself, so that a backup can copy it before the lanes.
type Routing struct{ conn *stream.Conn }

// StoredRouting is the record at one revision. Revision 0 means that there is none yet.
type StoredRouting struct {
	model.Routing
	Revision uint64
}

const routingKey = "position"

func (r Routing) table() stream.Table { return r.conn.Stream(RoutingStream).Table(routingPrefix) }

// Get reads the record from the leader. Until a hub has stored one, it is what the routes say:
// format 1 had one router, and kept no position but its last route.
func (r Routing) Get(ctx context.Context) (StoredRouting, error) {
	e, err := r.table().Get(ctx, routingKey)
	if err == nil && e.Revision == 0 {
		e, err = r.confirmAbsent(ctx)
	}
	if errors.Is(err, stream.ErrNoStream) || err == nil && e.Revision == 0 {
		last, err := Log(r).lastRoute(ctx)
		return StoredRouting{Routing: model.NewRouting(last)}, err
	}
	if err != nil {
		return StoredRouting{}, err
	}
	record, _, err := model.Decode[model.Routing](e.Value)
	if err != nil {
		return StoredRouting{}, fmt.Errorf("%w: %w", ErrPositionLost, err)
	}
	return StoredRouting{record, e.Revision}, nil
}

// ErrPositionLost reports that the record cannot be read. Taking that for the start would send every kept event again.
var ErrPositionLost = errors.New("the routers' position is damaged, so nothing is routed; stop the hubs, and run: outrider doctor --repair")

// confirmAbsent tells a record that was never stored from one that the server cannot read.
func (r Routing) confirmAbsent(ctx context.Context) (stream.Entry, error) {
	written, err := r.table().Revision(ctx)
	if err != nil || written == 0 {
		return stream.Entry{}, err
	}
	e, err := r.table().Get(ctx, routingKey) // it may have just been stored
	if err == nil && e.Revision == 0 {
		err = ErrPositionLost
	}
	return e, err
}

// Rebuild replaces the record with what the routes say, and returns the last routed event. A tenant's
// events are routed in order, so each goes on after its own last route. No hub may be running.
func (r Routing) Rebuild(ctx context.Context) (through uint64, err error) {
	last := map[string]uint64{} // by tenant
	_, err = r.conn.Stream(RoutesStream).Unreadable(ctx, func(m stream.Message) {
		page, _ := decodePage[model.Route](m) // a later page makes up for one that is damaged
		for _, route := range page.Records {
			last[route.Tenant] = max(last[route.Tenant], route.Seq)
			through = max(through, route.Seq)
		}
	})
	if err != nil {
		return 0, err
	}
	behind := map[string]model.Lag{}
	_, err = r.conn.Stream(EventsStream).Unreadable(ctx, func(m stream.Message) {
		if ev, err := decodeEvent(m); err == nil && ev.Seq > last[ev.Tenant] && ev.Seq <= through {
			lag, known := behind[ev.Tenant]
			if !known {
				lag = model.Lag{Tenant: ev.Tenant, From: ev.Seq, Since: ev.At, Cause: model.LagVolume}
			}
			lag.Events++
			behind[ev.Tenant] = lag
		}
	})
	if err != nil {
		return 0, err
	}
	record := model.NewRouting(through)
	record.Behind = slices.Collect(maps.Values(behind))
	return through, r.table().Put(ctx, stream.Put{Key: routingKey, Value: model.Encode(record)})
}

// Change stores what change makes of the record. It starts from known, and from the latest record
// if that is out of date, so change may be called more than once.
func (r Routing) Change(ctx context.Context, known StoredRouting, change func(*model.Routing) error) (StoredRouting, error) {
	for conflicts := 0; ; conflicts++ {
		next := known.Clone()
		if err := change(&next); err != nil {
			return known, err
		}
		revision, err := r.table().Swap(ctx, stream.Entry{Key: routingKey, Value: model.Encode(next), Revision: known.Revision})
		if err == nil {
			return StoredRouting{next, revision}, nil
		}
		const maxConflicts = 20
		if !errors.Is(err, stream.ErrConflict) || conflicts == maxConflicts {
			return known, err
		}
		if conflicts > 0 && !retry.Sleep(ctx, rand.N(10*time.Millisecond)) {
			return known, ctx.Err()
		}
		latest, err := r.Get(ctx)
		if err != nil {
			return known, err
		}
		known = latest
	}
}

func collectedSubject(region string) string { return "outrider.collected." + region }

// AwaitCollected returns once the leading hub has collected a region's results up to a sequence.
func (r Routing) AwaitCollected(ctx context.Context, region string, seq uint64) error {
	_, err := r.conn.Request(ctx, stream.Signal{
		Subject: collectedSubject(region), Reply: hubInbox + ".collected." + model.NewID(""), Data: strconv.AppendUint(nil, seq, 10),
	})
	return err
}

// OnAwaitCollected hands each call of AwaitCollected to handle, until stop is called. handle must
// not block. It calls done when the results are collected.
func (r Routing) OnAwaitCollected(handle func(region string, seq uint64, done func())) (stop func(), err error) {
	return r.conn.Subscribe(collectedSubject("*"), func(m stream.Signal) {
		if seq, err := strconv.ParseUint(string(m.Data), 10, 64); err == nil {
			handle(stream.LastToken(m.Subject), seq, func() {
				_ = r.conn.Publish(m.Reply, []byte("done")) // the caller stops waiting by itself
			})
		}
	})
}
