package service

import (
	"cmp"
	"context"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	defaultPullLimit = 100
	maxPullLimit     = 1000
	maxPullWait      = time.Minute
	// pullSlice is the longest that one call waits at the dispatcher. A longer pull calls again, and so
	// notices that its caller has gone, that the hub is stopping, or that the endpoint has changed hands.
	pullSlice = 2 * time.Second
	// PullTimeout is long enough for any [Poller.Pull].
	PullTimeout = maxPullWait + 2*callMargin
)

// Poller is a principal's permission to take one endpoint's deliveries.
type Poller struct {
	endpoints Endpoints
	id        string
}

// Poller opens an endpoint, by its id or uid, for whoever may manage its tenant, or for its own token.
func (s *Service) Poller(p Principal, tenant, endpoint string) (Poller, error) {
	if p.Role != wire.RolePoller || p.Tenant != tenant {
		if err := p.mayReach(tenant); err != nil {
			return Poller{}, err
		}
	}
	return Poller{endpoints: Endpoints{auditor{s, p, tenant}}, id: endpoint}, nil
}

func (p Poller) find(ctx context.Context) (*model.Endpoint, error) {
	ep, err := p.endpoints.find(ctx, p.id)
	by := p.endpoints.by
	switch {
	case by.Role == wire.RolePoller && (IsKind(err, NotFound) || err == nil && ep.ID != by.token.Endpoint):
		return nil, forbidden("this token reaches the endpoint %s only", by.token.Endpoint)
	case err == nil && !ep.Poll:
		return nil, conflict("the endpoint's deliveries are sent to its URL").WithHint(`create one with "mode": "poll"`)
	}
	return ep, err
}

// EndPulls has the pulls that wait, and all later ones, return what they have.
func (s *Service) EndPulls() { s.stopping.Store(true) }

// Pull takes deliveries, each of which comes again unless it is acknowledged in time.
func (p Poller) Pull(ctx context.Context, in wire.PullInput) (wire.Pull, error) {
	switch {
	case in.Limit < 0 || in.Limit > maxPullLimit:
		return wire.Pull{}, invalid("limit", "is out of range").WithHint("use 1 to %d", maxPullLimit)
	case in.Wait < 0 || time.Duration(in.Wait) > maxPullWait:
		return wire.Pull{}, invalid("wait", "is out of range").WithHint("use 0s to 60s")
	}
	deadline := time.Now().Add(time.Duration(in.Wait))
	for {
		ep, err := p.find(ctx)
		if err != nil {
			return wire.Pull{}, err
		}
		began := time.Now()
		pulled, err := p.pullOnce(ctx, ep, model.Pull{Limit: cmp.Or(in.Limit, defaultPullLimit), Wait: min(time.Until(deadline), pullSlice)})
		if err != nil {
			return wire.Pull{}, err
		}
		if len(pulled) > 0 || time.Now().After(deadline) || p.endpoints.s.stopping.Load() {
			return wire.Pull{Items: each(pulled, pulledView)}, nil
		}
		// A dispatcher that is handing the endpoint over answers at once.
		retry.Sleep(ctx, 20*time.Millisecond-time.Since(began))
	}
}

// pullOnce sees the call through even if its caller goes, and then gives the deliveries back, so that they spend no retry.
func (p Poller) pullOnce(ctx context.Context, ep *model.Endpoint, pull model.Pull) ([]model.Pulled, error) {
	detached := context.WithoutCancel(ctx)
	response, err := p.endpoints.call(detached, ep, model.Call{Pull: &pull}, pullSlice+callMargin)
	if err != nil || ctx.Err() == nil {
		return response.Pulled, err
	}
	if len(response.Pulled) > 0 {
		receipts := each(response.Pulled, func(d model.Pulled) string { return d.Receipt })
		_, err = p.endpoints.call(detached, ep, model.Call{Return: receipts}, callMargin)
	}
	return nil, firstError(err, ctx.Err())
}

func pulledView(d model.Pulled) wire.Pulled {
	return wire.Pulled{
		WebhookID: d.WebhookID, Receipt: d.Receipt, ExpiresAt: d.ExpiresAt.UTC(), DeliveryID: d.DeliveryID,
		Type: d.Type, Attempt: d.Attempt, Headers: headersView(d.Header), Body: wire.NewBody(d.Body),
	}
}

// Ack marks pulled deliveries as delivered, and returns once that is stored.
func (p Poller) Ack(ctx context.Context, in wire.AckInput) (wire.Acked, error) {
	ep, err := p.find(ctx)
	switch {
	case err != nil:
		return wire.Acked{}, err
	case in.Receipts == nil:
		return wire.Acked{}, invalid("receipts", "is required").WithHint("send the receipt of each item of a pull")
	case len(in.Receipts) > maxPullLimit:
		return wire.Acked{}, invalid("receipts", "has %d entries", len(in.Receipts)).WithHint("send at most %d at a time", maxPullLimit)
	}
	for i, receipt := range in.Receipts {
		if !model.IsID("att_", receipt) {
			return wire.Acked{}, invalid(IndexPath("receipts", i), "%.64q is not a receipt", receipt).WithHint("send an item's receipt, not its webhook_id")
		}
	}
	var response model.Response
	if len(in.Receipts) > 0 {
		response, err = p.endpoints.call(ctx, ep, model.Call{Ack: in.Receipts}, callMargin)
	}
	return wire.Acked{Acknowledged: len(in.Receipts) - len(response.Unknown), Ignored: append([]string{}, response.Unknown...)}, err
}

// ReplacePollToken makes a token that can only pull from an endpoint, and revokes that endpoint's earlier ones.
func (e Endpoints) ReplacePollToken(ctx context.Context, id string) (wire.Token, error) {
	ep, err := Poller{endpoints: e, id: id}.find(ctx)
	if err != nil {
		return wire.Token{}, err
	}
	t := &registry.Token{Role: string(wire.RolePoller), Tenant: e.tenant, Endpoint: ep.ID}
	if e.by.token != nil {
		t.RateLimit = e.by.token.RateLimit
	}
	view, err := e.s.Auth.issue(ctx, t)
	if err != nil {
		return wire.Token{}, err
	}
	err = e.s.Auth.revokeAll(ctx, func(old *registry.Token) bool { return old.Endpoint == ep.ID && old.ID != t.ID })
	return view, e.audit(ctx, "token.replaced", ep.ID, t.ID, err)
}
