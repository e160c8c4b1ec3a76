package service

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Settings reads the tenant's name, metadata and limits. A tenant that has stored none has the defaults.
func (t Tenant) Settings(ctx context.Context) (wire.TenantSettings, error) {
	reg := t.s.deps.Registry
	if err := reg.Sync(ctx); err != nil {
		return wire.TenantSettings{}, err
	}
	stored, err := reg.Tenants().Get(t.name)
	if errors.Is(err, registry.ErrNotFound) {
		return t.s.tenantView(&registry.Tenant{ID: t.name}), nil
	}
	if err != nil {
		return wire.TenantSettings{}, err
	}
	return t.s.tenantView(stored), nil
}

// PutTenant replaces a tenant's name, metadata and limits. It is the operator's, so that no tenant lifts its own limits.
func (o Operator) PutTenant(ctx context.Context, id string, in wire.TenantInput) (wire.TenantSettings, error) {
	if err := firstError(o.by.mayReach(id), checkTenantInput(in)); err != nil {
		return wire.TenantSettings{}, err
	}
	if id == model.SystemTenant && in.Limits != (wire.TenantLimits{}) {
		return wire.TenantSettings{}, invalid("limits", "%s holds Outrider's own alerts, which are never held back", id).WithHint("leave this out")
	}
	stored, err := o.s.deps.Registry.Tenants().Change(ctx, id, func(t *registry.Tenant) (*registry.Tenant, error) {
		now := time.Now().UTC()
		if t == nil {
			t = &registry.Tenant{ID: id, CreatedAt: now}
		}
		t.Name = in.Name
		t.Metadata = in.Metadata
		t.Limits = registry.TenantLimits(in.Limits)
		t.UpdatedAt = now
		return t, nil
	})
	if err := (auditor{o.s, o.by, id}).audit(ctx, "tenant.saved", id, "", err); err != nil {
		return wire.TenantSettings{}, err
	}
	return o.s.tenantView(stored), nil
}

func checkTenantInput(in wire.TenantInput) error {
	switch rate := in.Limits.EventsPerSecond; {
	case rate != 0 && (rate < minRate || rate > maxRate):
		return invalid("limits.events_per_second", "is out of range").WithHint("use 0.00001 to %d, or leave it out for no limit", maxRate)
	case in.Limits.Endpoints < 0:
		return invalid("limits.endpoints", "is negative").WithHint("leave it out for the hub's limit")
	case in.Limits.QueuedBytes < 0:
		return invalid("limits.queued_bytes", "is negative").WithHint("leave it out for no limit")
	case len(in.Metadata) > maxMetadata:
		return invalid("metadata", "has %d members", len(in.Metadata)).WithHint("use at most %d", maxMetadata)
	}
	for key, value := range in.Metadata {
		if err := firstError(checkLine("metadata", key, maxName), checkLength(MemberPath("metadata", key), value, 1024)); err != nil {
			return err
		}
	}
	return checkLine("name", in.Name, maxDescription)
}

func (s *Service) tenantView(t *registry.Tenant) wire.TenantSettings {
	return wire.TenantSettings{
		ID: t.ID, Name: t.Name, Metadata: maps.Clone(t.Metadata), Limits: wire.TenantLimits(t.Limits),
		Endpoints: len(s.deps.Registry.Endpoints(t.ID)), CreatedAt: t.CreatedAt, UpdatedAt: t.UpdatedAt,
	}
}
