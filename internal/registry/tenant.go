package registry

import (
	"errors"
	"time"
)

// Tenant holds a tenant's settings. A tenant exists without this record, and then has no limits of its own.
type Tenant struct {
	// ID is the tenant as paths, events and outbox rows name it.
	ID       string            `json:"id"`
	Name     string            `json:"name,omitempty"`
	Metadata map[string]string `json:"metadata,omitempty"`
	Limits   TenantLimits      `json:"limits,omitzero"`
	// Application is set once the tenant has been written through the Svix API.
	Application Application `json:"application,omitzero"`

	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`
}

// TenantLimits bounds what a tenant may use. Zero means no limit.
type TenantLimits struct {
	EventsPerSecond float64 `json:"events_per_second,omitempty"`
	// Endpoints replaces Config.MaxEndpoints.
	Endpoints   int   `json:"endpoints,omitempty"`
	QueuedBytes int64 `json:"queued_bytes,omitempty"`
}

// Tenants is the collection of tenants' settings, by id.
func (r *Registry) Tenants() *Collection[Tenant] { return r.settings }

// Limits returns a tenant's limits from memory.
func (r *Registry) Limits(tenant string) (TenantLimits, error) {
	if r.settings.Len() == 0 {
		return TenantLimits{}, nil
	}
	t, err := r.settings.Get(tenant)
	if errors.Is(err, ErrNotFound) {
		return TenantLimits{}, nil
	}
	if err != nil {
		return TenantLimits{}, err
	}
	return t.Limits, nil
}
