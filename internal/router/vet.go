package router

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// A region in its own account is collected at no more than these rates. The rest waits there, within its quota.
	collectedBytes  = 8 << 20
	collectedAlerts = 2000
	// junkSamples is how many unusable records are kept at once. After that it is one a minute.
	junkSamples = 20
	// maxOutcomeText bounds the texts of one outcome, of which a dispatcher keeps about 20 KiB at most.
	maxOutcomeText = 64 << 10
	// clockMargin is how far another hub's clock may be ahead.
	clockMargin = time.Minute
)

// edgeAlerts are the types of alert that a dispatcher raises.
var edgeAlerts = []string{model.AlertSuspended, model.AlertDisabled, model.AlertResumed, model.AlertBreakerOpened, model.AlertDead}

// vetter takes out of a region's results whatever is not that region's to say. The history adds the
// last check: it shows an outcome only if a hub has routed or replayed that delivery.
type vetter struct {
	*term
	region                 string
	bytes, alerts, samples *rate.Limiter
}

func newVetter(t *term, region string) *vetter {
	t.metrics.junk.WithLabelValues(region)
	return &vetter{
		term: t, region: region, bytes: rate.NewLimiter(collectedBytes, 8*collectedBytes),
		alerts: rate.NewLimiter(collectedAlerts, 8*collectedAlerts), samples: rate.NewLimiter(rate.Every(time.Minute), junkSamples),
	}
}

// vet returns the part of a batch that counts, and sets the rest aside. A region in the hub's
// account could write to the hub's streams anyway, so it is believed.
func (v *vetter) vet(ctx context.Context, batch broker.ResultBatch, through uint64) (broker.ResultBatch, error) {
	if v.b.Accounts.Apart(v.region) {
		if err := errors.Join(v.bytes.WaitN(ctx, min(batch.Bytes, v.bytes.Burst())), v.alerts.WaitN(ctx, len(batch.Alerts))); err != nil {
			return batch, err
		}
		given := batch
		err := v.retry(ctx, "check the results of region "+v.region, func() (err error) {
			batch, err = v.sift(ctx, given, through)
			return err
		})
		if err != nil {
			return batch, err
		}
	}
	v.metrics.junk.WithLabelValues(v.region).Add(float64(len(batch.Junk)))
	if batch.Damaged > 0 {
		// The id makes it one event a minute at most.
		batch.Alerts = append(batch.Alerts, model.Alert{
			ID: fmt.Sprint(v.region, "/damaged/", time.Now().Unix()/60), Type: model.AlertDamaged,
			Data: model.AlertData{Region: v.region, Reason: "a queue held a message that is no delivery; it is among the rejected events"},
		})
	}
	for _, r := range batch.Junk {
		if !v.samples.Allow() {
			break
		}
		v.cfg.Log.Error("set aside a record from a region", "region", v.region, "sequence", r.Position, "reason", r.Reason)
		if err := v.retry(ctx, "set aside a record", func() error { return v.b.Inbox.Reject(ctx, r) }); err != nil {
			return batch, err
		}
	}
	return batch, nil
}

func (v *vetter) sift(ctx context.Context, given broker.ResultBatch, through uint64) (broker.ResultBatch, error) {
	kept := broker.ResultBatch{Junk: slices.Clone(given.Junk), Damaged: given.Damaged}
	events, err := v.b.Events.Span(ctx)
	if err == nil {
		err = v.reg.Sync(ctx)
	}
	if err != nil {
		return kept, err
	}
	refuse := func(kind, endpoint string) {
		kept.Junk = append(kept.Junk, broker.Rejection{
			Arrival: broker.Arrival{Position: through, At: time.Now().UTC(), Subject: fmt.Sprintf("outrider.region.%s.results.%s", v.region, kind)},
			Reason:  fmt.Sprintf("the %s for the endpoint %.40q is not one that region %s can have made", kind, endpoint, v.region),
		})
	}
	owns := v.ownership()
	latestRound := uint64(time.Now().Add(clockMargin).UnixMicro())
	for _, o := range given.Outcomes {
		// Only a hub queues a delivery, or cancels all of an endpoint's.
		if owns(o.Tenant, o.Endpoint) && o.Seq != 0 && o.Seq <= events.Last && o.Round <= latestRound && o.Status != model.StatusPending &&
			(o.Attempt.ID == "" || o.Attempt.Region == v.region) && textOf(&o) <= maxOutcomeText {
			kept.Outcomes = append(kept.Outcomes, o)
		} else {
			refuse("outcome", o.Endpoint)
		}
	}
	for _, a := range given.Alerts {
		if owns(a.Data.Tenant, a.Data.Endpoint) && a.Data.Region == v.region && slices.Contains(edgeAlerts, a.Type) && idNames(a.ID) == a.Data.Endpoint {
			kept.Alerts = append(kept.Alerts, a)
		} else {
			refuse("alert", a.Data.Endpoint)
		}
	}
	for _, d := range given.Dead {
		genuine := owns(d.Event.Tenant, d.Queue.Endpoint) && d.Round <= latestRound
		if genuine {
			if genuine, err = v.restoreEvent(ctx, &d, events); err != nil {
				return kept, err
			}
		}
		if genuine {
			kept.Dead = append(kept.Dead, d)
		} else {
			refuse("dead-letter", d.Queue.Endpoint)
		}
	}
	return kept, nil
}

// ownership returns a test for a tenant's endpoint in the region, which may be one that is being deleted.
func (v *vetter) ownership() func(tenant, endpoint string) bool {
	leaving := map[string]*model.Endpoint{}
	for _, ep := range v.reg.Leaving() {
		leaving[ep.ID] = ep
	}
	return func(tenant, id string) bool {
		ep, found := v.reg.Endpoint(id)
		if !found {
			ep, found = leaving[id]
		}
		return found && ep.Tenant == tenant && ep.Region == v.region
	}
}

func textOf(o *model.Outcome) int {
	a := &o.Attempt
	return len(o.Reason) + len(a.ID) + len(a.Error) + len(a.Response) + len(a.URL) + len(a.RequestHeader) + len(a.ResponseHeader) +
		len(a.RedirectTo) + len(a.Note) + len(a.Transform) + len(a.BatchID)
}

// idNames returns the endpoint that an alert's id starts with, by its own id or by a delivery's.
// Another's id would make that one's real alert a duplicate.
func idNames(alertID string) string {
	first, _, _ := strings.Cut(alertID, "/")
	if _, endpoint, ok := model.ParseDeliveryID(first); ok {
		return endpoint
	}
	return first
}

// restoreEvent reports whether a dead letter holds the bytes that were accepted, since a replay
// would sign them. While the hub has the event, the letter gets that copy.
func (v *vetter) restoreEvent(ctx context.Context, d *model.Delivery, kept stream.Span) (bool, error) {
	claimed := d.Event
	if claimed.Seq > kept.Last {
		return false, nil
	}
	event, err := v.b.Events.Get(ctx, claimed.Seq)
	if err == nil {
		d.Event = event
		return event.Tenant == claimed.Tenant && bytes.Equal(event.Bytes, claimed.Bytes), nil
	}
	if !errors.Is(err, stream.ErrNotFound) || v.cfg.Route == nil {
		return false, err
	}
	route, err := v.cfg.Route(ctx, claimed.Seq)
	return route.Tenant == claimed.Tenant && route.SHA256 == sha256.Sum256(claimed.Bytes), err
}
