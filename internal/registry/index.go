package registry

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// tenant holds one tenant's endpoints.
type tenant struct {
	endpoints []*model.Endpoint // by id, and so by age
	// index is built when an event first needs it, and dropped on any change.
	index atomic.Pointer[typeIndex]
}

type typeIndex struct {
	names    map[string][]*model.Endpoint
	prefixes map[string][]*model.Endpoint
	lengths  []int // of the prefixes
	// regions is set if the endpoints are in more than one.
	regions bool
}

func (t *tenant) find(id string) (int, bool) {
	return slices.BinarySearchFunc(t.endpoints, id, func(e *model.Endpoint, id string) int { return strings.Compare(e.ID, id) })
}

// list and unlist run under r.mu.
func (r *Registry) list(ep *model.Endpoint) {
	r.endpoints[ep.ID] = ep
	t := r.tenants[ep.Tenant]
	if t == nil {
		t = new(tenant)
		r.tenants[ep.Tenant] = t
	}
	if i, found := t.find(ep.ID); found {
		t.endpoints[i] = ep
	} else {
		t.endpoints = slices.Insert(t.endpoints, i, ep)
	}
	t.index.Store(nil)
}

func (r *Registry) unlist(ep *model.Endpoint) {
	delete(r.endpoints, ep.ID)
	t := r.tenants[ep.Tenant]
	if i, found := t.find(ep.ID); found {
		t.endpoints = slices.Delete(t.endpoints, i, i+1)
	}
	t.index.Store(nil)
	if len(t.endpoints) == 0 {
		delete(r.tenants, ep.Tenant)
	}
}

func newTypeIndex(eps []*model.Endpoint) *typeIndex {
	x := &typeIndex{names: map[string][]*model.Endpoint{}, prefixes: map[string][]*model.Endpoint{}}
	for _, ep := range eps {
		x.regions = x.regions || ep.Region != eps[0].Region
		if ep.Muted || ep.Abandoned {
			continue
		}
		patterns := ep.EventTypes
		if len(patterns) == 0 {
			patterns = []string{"*"}
		}
		for _, p := range patterns {
			if prefix, open := strings.CutSuffix(p, "*"); open {
				x.prefixes[prefix] = append(x.prefixes[prefix], ep)
				x.lengths = append(x.lengths, len(prefix))
			} else {
				x.names[p] = append(x.names[p], ep)
			}
		}
	}
	slices.Sort(x.lengths)
	x.lengths = slices.Clone(slices.Compact(x.lengths))
	return x
}

// indexed runs under r.mu, which may be held for reading.
func (t *tenant) indexed() *typeIndex {
	x := t.index.Load()
	if x == nil {
		x = newTypeIndex(t.endpoints)
		t.index.Store(x)
	}
	return x
}

// SpansRegions reports whether a tenant has endpoints in more than one region.
func (r *Registry) SpansRegions(tenantName string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	t := r.tenants[tenantName]
	return t != nil && t.indexed().regions
}

// Subscribed appends to dst, once each, the tenant's endpoints whose event types take eventType.
// It leaves out the muted ones, and with byName those that take it only through a prefix or by default.
func (r *Registry) Subscribed(dst []*model.Endpoint, tenantName, eventType string, byName bool) []*model.Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	t := r.tenants[tenantName]
	if t == nil {
		return dst
	}
	x := t.indexed()
	start := len(dst)
	dst = append(dst, x.names[eventType]...)
	for _, n := range x.lengths {
		if !byName && n <= len(eventType) {
			dst = append(dst, x.prefixes[eventType[:n]]...)
		}
	}
	found := dst[start:]
	slices.SortFunc(found, func(a, b *model.Endpoint) int { return strings.Compare(a.ID, b.ID) })
	return dst[:start+len(slices.Compact(found))]
}
