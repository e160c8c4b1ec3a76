package registry

import (
	"context"
	"errors"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// ErrUIDTaken reports that another endpoint of the tenant has the uid.
var ErrUIDTaken = errors.New("another endpoint of this tenant has that uid")

// uidGuardKind names one record for each tenant, which is rewritten whenever one of the tenant's
// endpoints takes a uid. Two hubs that give out uids at once thus conflict, and one checks again.
const uidGuardKind = "uidguard"

// TenantEndpoint returns the tenant's endpoint that has the given id or uid.
func (r *Registry) TenantEndpoint(tenant, idOrUID string) (*model.Endpoint, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if ep, ok := r.endpoints[idOrUID]; ok && ep.Tenant == tenant {
		return ep, true
	}
	ep := r.withUID(tenant, idOrUID)
	return ep, ep != nil
}

// withUID returns the tenant's endpoint with a uid, or nil. It runs under r.mu.
func (r *Registry) withUID(tenant, uid string) *model.Endpoint {
	t := r.tenants[tenant]
	if t == nil || uid == "" {
		return nil
	}
	for _, ep := range t.endpoints {
		if ep.UID == uid {
			return ep
		}
	}
	return nil
}

// store writes an endpoint by compare-and-swap and sets its Revision. previousUID is the uid in the
// record that it replaces.
func (r *Registry) store(ctx context.Context, ep *model.Endpoint, s model.Secrets, previousUID string) error {
	record, err := r.entry(ep, s)
	if err != nil {
		return err
	}
	if ep.UID == "" || ep.UID == previousUID {
		revision, err := r.swap(ctx, record)
		if err == nil {
			ep.Revision = revision
		}
		return err
	}
	guard, err := r.guardUID(ep)
	if err != nil {
		return err
	}
	// The guard is written last, so a view that shows it also shows the endpoint.
	last, err := r.swap(ctx, record, guard)
	if err == nil {
		ep.Revision = last - 1
	}
	return err
}

// guardUID checks that an endpoint's uid is free. The entry that it returns can be written only
// while that is still so.
func (r *Registry) guardUID(ep *model.Endpoint) (stream.Entry, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if holder := r.withUID(ep.Tenant, ep.UID); holder != nil && holder.ID != ep.ID {
		return stream.Entry{}, ErrUIDTaken
	}
	key := recordKey(uidGuardKind, ep.Tenant)
	value, err := model.Marshal(ep.ID)
	return stream.Entry{Key: key, Value: value, Revision: r.records[uidGuardKind][key].Revision}, err
}
