package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// keyNotice is how long before a key expires its alert is raised.
	keyNotice = 14 * 24 * time.Hour
	// unservedAfter lets a region's dispatchers restart without an alert.
	unservedAfter = 10 * time.Second
	// surveyPatience is how long a region in its own account may delay the rest of the housekeeping.
	surveyPatience = 30 * time.Second
)

// watcher does the leading hub's periodic work.
type watcher struct {
	*term
	unserved map[string]time.Time // when each region was first seen so
	alerted  map[string]bool
	// changed and tended tell when the keys were last looked at.
	changed <-chan struct{}
	tended  time.Time
}

func (t *term) watch(ctx context.Context) error {
	w := &watcher{term: t, unserved: map[string]time.Time{}, alerted: map[string]bool{}}
	var logged time.Time
	for {
		if t.lease.Held() {
			err := errors.Join(w.measureRouting(ctx), w.survey(ctx), w.tendKeys(ctx))
			if err != nil && ctx.Err() == nil && time.Since(logged) > time.Minute {
				t.cfg.Log.Warn("housekeeping is incomplete; still trying", "error", err)
				logged = time.Now()
			}
		}
		if !retry.Sleep(ctx, t.cfg.Watch) {
			return ctx.Err()
		}
	}
}

func (w *watcher) measureRouting(ctx context.Context) error {
	routing, err := w.b.Routing.Get(ctx)
	if err != nil {
		return err
	}
	span, err := w.b.Events.Span(ctx)
	if err == nil {
		w.metrics.setRouting(&routing.Routing, span.Last)
	}
	return err
}

// survey measures each region, and raises the alert for one that has work and no dispatcher.
func (w *watcher) survey(ctx context.Context) error {
	dead, err := w.b.Dead.Span(ctx)
	if err != nil {
		return err
	}
	w.metrics.dead.Set(float64(dead.Messages))
	regions, err := w.b.Regions(ctx)
	for _, region := range regions {
		err = errors.Join(err, w.surveyRegion(ctx, region))
	}
	return err
}

func (w *watcher) surveyRegion(ctx context.Context, name string) error {
	if err := w.openRegion(ctx, name); err != nil {
		return err
	}
	spooled, err := w.b.Spool.Pages(ctx, name, model.AllShares)
	if err != nil {
		return err
	}
	w.metrics.spooled.WithLabelValues(name).Set(float64(spooled))
	if w.b.Accounts.Apart(name) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, surveyPatience)
		defer cancel()
	}
	backlog, err := w.takeCensus(ctx, name)
	if err != nil {
		return err
	}
	if err := w.dropOrphans(ctx, name, backlog.Endpoints); err != nil {
		return err
	}
	now := time.Now()
	oldest := cmp.Or(backlog.Oldest, now)
	roster, err := w.b.Dispatchers(name, "").Roster(ctx)
	if err != nil {
		return err
	}
	healths, err := w.b.State.Healths(ctx, name)
	if err != nil {
		return err
	}
	if err := w.abandon(ctx, name, healths); err != nil {
		return err
	}
	var (
		open, suspended, disabled float64
		longest                   time.Duration
	)
	for id, h := range healths {
		if ep, ok := w.reg.Endpoint(id); ok && ep.Region == name {
			h = ep.Current(h)
			switch {
			case h.Disabled:
				disabled++
			case h.Suspended:
				suspended++
				longest = max(longest, now.Sub(h.Since))
			case h.Open:
				open++
			}
		}
	}
	dispatchers, m := len(roster.Live(now)), w.metrics
	m.backlog.WithLabelValues(name).Set(float64(backlog.Count))
	m.backlogAge.WithLabelValues(name).Set(now.Sub(oldest).Seconds())
	m.dispatchers.WithLabelValues(name).Set(float64(dispatchers))
	m.open.WithLabelValues(name).Set(open)
	m.suspended.WithLabelValues(name).Set(suspended)
	m.suspension.WithLabelValues(name).Set(longest.Seconds())
	m.disabled.WithLabelValues(name).Set(disabled)
	return w.noteUnserved(ctx, name, backlog.Count > 0 && dispatchers == 0, now)
}

// dropOrphans removes the own queues of endpoints that no longer exist. A dispatcher can move a
// deleted endpoint's deliveries out of a lane before it has read that the endpoint is gone.
func (w *watcher) dropOrphans(ctx context.Context, region string, backlogs map[string]uint64) error {
	unknown := func(id string) bool {
		_, ok := w.reg.Endpoint(id)
		return !ok
	}
	suspects := slices.DeleteFunc(slices.Collect(maps.Keys(backlogs)), func(id string) bool { return !unknown(id) })
	if len(suspects) == 0 {
		return nil
	}
	if err := w.reg.Sync(ctx); err != nil {
		return err
	}
	orphans := map[string]bool{}
	for _, id := range suspects {
		orphans[id] = unknown(id)
	}
	for _, ep := range w.reg.Leaving() { // its own router is still at work on it
		delete(orphans, ep.ID)
	}
	for lane := range model.Lanes {
		counts, err := w.b.Queues.Counts(ctx, region, lane)
		for id := range counts {
			if orphans[id] {
				err = errors.Join(err, w.b.Queues.Drop(ctx, model.Queue{Region: region, Shard: lane, Endpoint: id}))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *watcher) noteUnserved(ctx context.Context, region string, unserved bool, now time.Time) error {
	since, seen := w.unserved[region]
	switch {
	case !unserved:
		delete(w.unserved, region)
		delete(w.alerted, region)
	case !seen:
		w.unserved[region] = now
	case !w.alerted[region] && now.Sub(since) >= min(unservedAfter, 2*w.cfg.Watch):
		err := w.b.Inbox.Raise(ctx, model.Alert{
			ID: fmt.Sprintf("%s/unserved/%d", region, since.UnixMilli()), Type: model.AlertRegionUnserved,
			Data: model.AlertData{Region: region, Reason: "deliveries are waiting and no dispatcher is running; start one with --region " + region},
		})
		w.alerted[region] = err == nil
		return err
	}
	return nil
}

// tendKeys goes through every endpoint, so it does that only after a change, or once a minute.
func (w *watcher) tendKeys(ctx context.Context) error {
	select {
	case <-w.changed:
	default:
		if time.Since(w.tended) < time.Minute {
			return nil
		}
	}
	w.changed, w.tended = w.reg.Changed(), time.Now()
	err := errors.Join(w.warnOfKeys(ctx), w.reseal(ctx))
	if err != nil {
		w.tended = time.Time{}
	}
	return err
}

// warnOfKeys raises the alert for each key that is about to expire, and notes that it has.
func (w *watcher) warnOfKeys(ctx context.Context) error {
	soon := time.Now().Add(keyNotice)
	due := func(k model.Key) bool { return !k.Warned && !k.ExpiresAt.IsZero() && k.ExpiresAt.Before(soon) }
	for _, ep := range w.reg.AllEndpoints() {
		i := slices.IndexFunc(ep.Keys, due)
		if i < 0 {
			continue
		}
		key := ep.Keys[i]
		err := w.b.Inbox.Raise(ctx, model.Alert{ID: key.ID + "/expiring", Type: model.AlertKeyExpiring, Data: model.AlertData{
			Tenant: ep.Tenant, Endpoint: ep.ID, Key: key.ID, ExpiresAt: key.ExpiresAt, Reason: "rotate the key before it expires",
		}})
		if err != nil {
			return err
		}
		_, err = w.reg.Amend(ctx, ep.ID, func(ep *model.Endpoint, _ *model.Secrets) error {
			for i := range ep.Keys {
				ep.Keys[i].Warned = ep.Keys[i].Warned || ep.Keys[i].ID == key.ID
			}
			return nil
		})
		if err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}

// reseal finishes a rotation of the master key. Another hub may seal under the old key until it
// has been restarted too, so this goes on looking.
func (w *watcher) reseal(ctx context.Context) error {
	n, err := w.reg.Reseal(ctx)
	if n > 0 && err == nil {
		w.cfg.Log.Info("every secret is now sealed under the current master key", "resealed", n)
	}
	return err
}
