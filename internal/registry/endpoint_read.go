package registry

import (
	"maps"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

func decodeEndpoint(e stream.Entry) (*model.Endpoint, error) {
	ep, err := model.Unmarshal[model.Endpoint](e.Value)
	ep.Revision = e.Revision
	return &ep, err
}

// applyEndpoint runs under r.mu.
func (r *Registry) applyEndpoint(regionAndID string, e stream.Entry) error {
	region, id, _ := strings.Cut(regionAndID, ".")
	old := r.endpoints[id]
	if len(e.Value) == 0 {
		if ep := r.leaving[id]; ep != nil && ep.Region == region {
			delete(r.leaving, id)
		}
		if old != nil && old.Region == region { // otherwise it has moved
			r.unlist(old)
		}
		return nil
	}
	ep, err := decodeEndpoint(e)
	if err != nil {
		return err
	}
	if slices.Equal(ep.RetrySchedule, model.DefaultSchedule) {
		ep.RetrySchedule = model.DefaultSchedule
	}
	if delete(r.leaving, id); ep.Deleted || ep.MoveTo != "" {
		r.leaving[id] = ep
	}
	if !ep.Deleted {
		r.list(ep)
	} else if old != nil {
		r.unlist(old)
	}
	return nil
}

// Endpoint returns an endpoint of any tenant.
func (r *Registry) Endpoint(id string) (*model.Endpoint, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	ep, ok := r.endpoints[id]
	return ep, ok
}

// Endpoints returns a tenant's endpoints, newest first.
func (r *Registry) Endpoints(name string) []*model.Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	t := r.tenants[name]
	if t == nil {
		return nil
	}
	eps := slices.Clone(t.endpoints)
	slices.Reverse(eps)
	return eps
}

// AllEndpoints returns every tenant's endpoints, in no order.
func (r *Registry) AllEndpoints() []*model.Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.AppendSeq(make([]*model.Endpoint, 0, len(r.endpoints)), maps.Values(r.endpoints))
}

// Select returns a function, for one goroutine, that gives the endpoints which match. It goes
// through them all only after a change, so it suits a loop that runs while nothing happens.
func (r *Registry) Select(match func(*model.Endpoint) bool) func() []*model.Endpoint {
	var (
		selected []*model.Endpoint
		version  <-chan struct{}
	)
	return func() []*model.Endpoint {
		if now := r.Changed(); now != version {
			version = now
			selected = slices.Clone(slices.DeleteFunc(r.AllEndpoints(), func(ep *model.Endpoint) bool { return !match(ep) }))
		}
		return selected
	}
}

// Leaving returns the endpoints that are deleted or moving, which the router has yet to finish with.
func (r *Registry) Leaving() []*model.Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.leaving))
}

// Secrets unseals an endpoint's secrets.
func (r *Registry) Secrets(ep *model.Endpoint) (model.Secrets, error) {
	return r.cfg.Master.ForRegion(ep.Region).Open(ep)
}

const endpointKind = "endpoint"

// endpointKey has the region in it so that an edge can be allowed to read its own endpoints only.
func endpointKey(region, id string) string { return endpointKind + "." + region + "." + id }
