package service

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// auditor is a principal at work on a tenant, or with no tenant on what is the operator's.
type auditor struct {
	s      *Service
	by     Principal
	tenant string
}

// audit records a change, unless err says that it failed, and returns err. The change stands even if
// it cannot be recorded, so that is logged and not returned.
func (a auditor) audit(ctx context.Context, action, target, detail string, err error) error {
	if err != nil {
		return err
	}
	entry := model.AuditEntry{At: time.Now().UTC(), Tenant: a.tenant, Actor: a.s.Auth.actor(a.by), Action: action, Target: target, Detail: detail}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if err := a.s.deps.Broker.Audit.Record(ctx, entry); err != nil {
		a.s.cfg.Log.Error("a change was made, and is missing from the audit log", "action", action, "tenant", a.tenant, "target", target,
			"role", entry.Actor.Role, "token_id", entry.Actor.TokenID, "error", err)
	}
	return nil
}

func (a *Auth) actor(p Principal) model.Actor {
	actor := model.Actor{Role: string(p.Role), TokenID: p.tokenID()}
	if t := p.token; t != nil && t.Kind == registry.TokenSession {
		actor.Portal = true
		actor.User = t.User
		maker, _ := a.tokens.Get(t.Parent) // the configured admin token has no record
		actor.TokenID = Principal{token: maker}.tokenID()
	}
	return actor
}

// Audit lists the changes to the tenant, newest first.
func (t Tenant) Audit(ctx context.Context, page wire.Page) (wire.List[wire.AuditEntry], error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return wire.List[wire.AuditEntry]{}, err
	}
	return t.s.auditEntries(ctx, t.name, t.s.deletedAt(t.name), page)
}

// Audit lists the changes to one tenant, deleted or not, or with "" all changes.
func (o Operator) Audit(ctx context.Context, tenant string, page wire.Page) (wire.List[wire.AuditEntry], error) {
	err := o.by.mayInspect()
	if tenant != "" {
		err = firstError(err, o.by.mayReach(tenant))
	}
	if err != nil {
		return wire.List[wire.AuditEntry]{}, err
	}
	return o.s.auditEntries(ctx, tenant, time.Time{}, page)
}

func (s *Service) auditEntries(ctx context.Context, tenant string, since time.Time, page wire.Page) (list wire.List[wire.AuditEntry], err error) {
	limit, err := pageLimit(page)
	if err != nil {
		return list, err
	}
	var before uint64
	if page.Cursor != "" {
		if before, err = strconv.ParseUint(page.Cursor, 10, 64); err != nil {
			return list, badCursor()
		}
	}
	entries, err := s.deps.Broker.Audit.Before(ctx, tenant, before, limit+1)
	entries = slices.DeleteFunc(entries, func(e model.AuditEntry) bool { return e.At.Before(since) })
	if len(entries) > limit {
		entries = entries[:limit]
		list.NextCursor = strconv.FormatUint(entries[limit-1].Position, 10)
	}
	list.Items = each(entries, func(e model.AuditEntry) wire.AuditEntry {
		actor := wire.Actor{Role: wire.Role(e.Actor.Role), TokenID: e.Actor.TokenID, Portal: e.Actor.Portal, User: e.Actor.User}
		return wire.AuditEntry{At: e.At, Tenant: e.Tenant, Actor: actor, Action: e.Action, Target: e.Target, Detail: e.Detail}
	})
	return list, err
}

// update changes an endpoint, and records which of its settings that has changed.
func (e Endpoints) update(ctx context.Context, id string, change func(*model.Endpoint, *model.Secrets) error) (*model.Endpoint, error) {
	var changed []string
	ep, err := e.s.deps.Registry.Update(ctx, id, func(ep *model.Endpoint, secrets *model.Secrets) error {
		before := snapshotOf(ep, secrets)
		err := change(ep, secrets)
		changed = before.differences(snapshotOf(ep, secrets))
		return err
	})
	return ep, e.audit(ctx, "endpoint.updated", id, strings.Join(changed, ", "), err)
}

// settingsSnapshot is an endpoint's settings at one moment.
type settingsSnapshot struct {
	// shown has the members that the API shows, by name.
	shown   map[string]json.RawMessage
	url     string
	headers map[string]string
	auth    model.Auth
	keys    []string
}

func snapshotOf(ep *model.Endpoint, secrets *model.Secrets) settingsSnapshot {
	snapshot := settingsSnapshot{url: secrets.URL, headers: maps.Clone(secrets.Headers), auth: secrets.Auth, keys: slices.Sorted(maps.Keys(secrets.Keys))}
	encoded, _ := json.Marshal(endpointView(ep, model.Secrets{}, model.Health{}, model.Backlog{}, time.Time{})) // a value that is refused leaves it empty
	_ = json.Unmarshal(encoded, &snapshot.shown)                                                                // as above
	return snapshot
}

func (a settingsSnapshot) differences(b settingsSnapshot) []string {
	changed := map[string]bool{
		"url": a.url != b.url, "headers": !maps.Equal(a.headers, b.headers), "auth": !reflect.DeepEqual(a.auth, b.auth), "secret": !slices.Equal(a.keys, b.keys),
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(a.shown)), slices.Collect(maps.Keys(b.shown))) {
		derived := strings.HasPrefix(name, "state_") || name == "breaker_state" || name == "public_key"
		changed[name] = changed[name] || !derived && !bytes.Equal(a.shown[name], b.shown[name])
	}
	maps.DeleteFunc(changed, func(_ string, differs bool) bool { return !differs })
	return slices.Sorted(maps.Keys(changed))
}
