package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// clearWait is how long the request for a deletion waits for the tenant's last events to be routed.
	clearWait = 2 * time.Second
	// eraseStep is how many events are erased between two records of a deletion's progress.
	eraseStep = 1000
)

func deletionView(d registry.Deletion) wire.Deletion {
	view := wire.Deletion{Tenant: d.Tenant, State: "running", Erased: d.Erased, CreatedAt: d.At, FinishedAt: d.FinishedAt}
	if !d.FinishedAt.IsZero() {
		view.State = "done"
	}
	return view
}

// deletedAt is when a tenant of that name was last deleted, or zero.
func (s *Service) deletedAt(tenant string) time.Time { return s.deps.Registry.Deletion(tenant).At }

// checkNotBeingDeleted keeps a new endpoint from being sent the events of the tenant that had its name.
func (s *Service) checkNotBeingDeleted(tenant string) error {
	if d := s.deps.Registry.Deletion(tenant); !d.At.IsZero() && !d.Cleared {
		return conflict("the tenant is being deleted").WithHint("try again in a moment")
	}
	return nil
}

// DeleteTenant removes a tenant's endpoints, tokens, sessions and settings, and hides its history. A
// job, which the leading hub runs, then removes its queues, dead letters and payloads.
func (o Operator) DeleteTenant(ctx context.Context, tenant string) (wire.Deletion, error) {
	if err := o.by.mayReach(tenant); err != nil {
		return wire.Deletion{}, err
	}
	if tenant == model.SystemTenant {
		return wire.Deletion{}, conflict("%s holds Outrider's own alerts, and cannot be deleted", tenant)
	}
	events, err := o.s.deps.Broker.Events.Span(ctx)
	if err != nil {
		return wire.Deletion{}, err
	}
	// The entry comes first, so that it is hidden with the rest of the tenant's audit log.
	if err := (auditor{o.s, o.by, tenant}).audit(ctx, "tenant.deleted", tenant, "", nil); err != nil {
		return wire.Deletion{}, err
	}
	d := registry.Deletion{Tenant: tenant, At: time.Now().UTC(), Through: events.Last}
	if err := o.s.deps.Registry.Deletions().Put(ctx, tenant, &d); err != nil {
		return wire.Deletion{}, err
	}
	for deadline := time.Now().Add(clearWait); err == nil && !d.Cleared && time.Now().Before(deadline); {
		if err = o.s.clearTenant(ctx, &d); !d.Cleared {
			retry.Sleep(ctx, 20*time.Millisecond)
		}
	}
	if err != nil {
		o.s.cfg.Log.Warn("a tenant's deletion is left to its job", "tenant", tenant, "error", err)
	}
	return deletionView(d), nil
}

// Deletion reads the progress of a tenant's latest deletion.
func (o Operator) Deletion(ctx context.Context, tenant string) (wire.Deletion, error) {
	if err := firstError(o.by.mayReach(tenant), o.s.deps.Registry.Sync(ctx)); err != nil {
		return wire.Deletion{}, err
	}
	d := o.s.deps.Registry.Deletion(tenant)
	if d.At.IsZero() {
		return wire.Deletion{}, Errorf(NotFound, "", "the tenant has not been deleted")
	}
	return deletionView(d), nil
}

// saveDeletion stores a job's progress, unless the tenant has been deleted anew, or the job is further on.
func (s *Service) saveDeletion(ctx context.Context, d *registry.Deletion) error {
	_, err := s.deps.Registry.Deletions().Change(ctx, d.Tenant, func(stored *registry.Deletion) (*registry.Deletion, error) {
		if stored == nil || !stored.At.Equal(d.At) || stored.Erased > d.Erased || !stored.FinishedAt.IsZero() {
			return stored, nil
		}
		return d, nil
	})
	return err
}

// clearTenant removes what the registry had of a tenant at its deletion, and sets Cleared if its events are routed.
func (s *Service) clearTenant(ctx context.Context, d *registry.Deletion) error {
	reg := s.deps.Registry
	if err := reg.Sync(ctx); err != nil {
		return err
	}
	if reg.Deletion(d.Tenant).Cleared { // whatever is there now is the next tenant's
		d.Cleared = true
		return nil
	}
	if err := s.Auth.revokeAll(ctx, func(t *registry.Token) bool { return t.Tenant == d.Tenant && !t.CreatedAt.After(d.At) }); err != nil {
		return err
	}
	endpoints := reg.Endpoints(d.Tenant)
	topics, topicsErr := s.topics.List()
	jobs, jobsErr := s.jobs.List()
	errs := []error{topicsErr, jobsErr, s.contacts.Delete(ctx, d.Tenant)}
	for _, t := range topics {
		if t.Tenant == d.Tenant {
			errs = append(errs, s.topics.Delete(ctx, registry.TopicName(t.Tenant, t.Name)))
		}
	}
	for _, job := range jobs {
		if job.Tenant == d.Tenant {
			errs = append(errs, s.jobs.Delete(ctx, job.ID))
		}
	}
	for _, ep := range endpoints {
		errs = append(errs, reg.Delete(ctx, ep.ID))
	}
	_, err := registry.NewApplications(reg).Change(ctx, d.Tenant, func(t *registry.Tenant) (*registry.Tenant, error) {
		if t != nil && t.CreatedAt.After(d.At) {
			return t, nil
		}
		return nil, nil
	})
	errs = slices.DeleteFunc(append(errs, err), func(err error) bool { return errors.Is(err, registry.ErrNotFound) })
	if err := errors.Join(errs...); err != nil {
		return err
	}
	routing, err := s.deps.Broker.Routing.Get(ctx)
	if err != nil || !routing.Routed()(d.Tenant, d.Through) {
		return err
	}
	d.Cleared = true
	return s.saveDeletion(ctx, d)
}

// advanceDeletions takes a step of each deletion, and reports whether there is more to do at once.
// Every step may be repeated.
func (s *Service) advanceDeletions(ctx context.Context) (more bool, err error) {
	all, err := s.deps.Registry.Deletions().List()
	for _, stored := range all {
		d := *stored
		switch {
		case !d.Cleared:
			err = errors.Join(err, s.clearTenant(ctx, &d))
		case d.FinishedAt.IsZero():
			before := d.Cursor
			err = errors.Join(err, s.eraseSome(ctx, &d))
			more = more || d.Cursor != before
		case time.Since(d.At) > s.deps.History.Retention(): // nothing is left to hide
			err = errors.Join(err, s.deps.Registry.Deletions().Delete(ctx, d.Tenant))
		}
	}
	return more && err == nil, err
}

// eraseSome erases the next of a deleted tenant's payloads. The job ends when none is left, and the
// router has removed the endpoints' queues and dead letters.
func (s *Service) eraseSome(ctx context.Context, d *registry.Deletion) error {
	events := s.deps.Broker.Events
	kept, err := events.Span(ctx)
	if err == nil {
		err = s.deps.History.Sync(ctx)
	}
	if err != nil {
		return err
	}
	found, err := s.deps.History.Events(ctx, history.EventQuery{Tenant: d.Tenant, WithDeleted: true, Limit: eraseStep, Cursor: d.Cursor})
	if err != nil {
		return err
	}
	last := found.Next == "" || found.Items[len(found.Items)-1].Seq < kept.First
	stored := slices.DeleteFunc(found.Items, func(e history.Event) bool { return e.Seq > d.Through || e.Seq < kept.First })
	for _, e := range stored {
		if err := events.Erase(ctx, e.Seq); err != nil {
			return err
		}
	}
	switch {
	case !last:
		d.Cursor = found.Next
	case slices.ContainsFunc(s.deps.Registry.Leaving(), func(ep *model.Endpoint) bool { return ep.Deleted && ep.Tenant == d.Tenant }):
		return nil
	default:
		d.FinishedAt = time.Now().UTC()
	}
	d.Erased += uint64(len(stored))
	return s.saveDeletion(ctx, d)
}
