package router

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// abandon stops queueing for the endpoints that have been disabled for as long as a delivery may be
// held. Each new event would only wait for that time, and become a dead letter.
func (w *watcher) abandon(ctx context.Context, region string, healths map[string]model.Health) error {
	expiry, err := w.b.State.Expiry(ctx, region)
	if err != nil || expiry == 0 {
		return err
	}
	for id, stored := range healths {
		due := func(ep *model.Endpoint) bool {
			h := ep.Current(stored)
			return ep.Region == region && h.Disabled && !h.Since.IsZero() && time.Since(h.Since) >= expiry
		}
		ep, found := w.reg.Endpoint(id)
		if !found || ep.Abandoned || !due(ep) {
			continue
		}
		err := w.b.Inbox.Raise(ctx, model.Alert{ID: fmt.Sprint(id, "/abandoned/", ep.Resumes), Type: model.AlertAbandoned, Data: model.AlertData{
			Tenant: ep.Tenant, Endpoint: id, Region: region, Reason: "it has stayed disabled, so no new events are queued for it until it is resumed",
		}})
		if err == nil {
			_, err = w.reg.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
				ep.Abandoned = due(ep) // it may have just been resumed
				return nil
			})
		}
		if err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}
