package portal

import (
	"cmp"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	tenantsPerPage  = 100
	rejectedPerPage = 20
)

func showOverview(v *visit, operator service.Operator) error {
	var (
		status wire.Status
		series wire.Series
		g      errgroup.Group
	)
	g.Go(func() (err error) { status, err = operator.Status(v.ctx); return err })
	g.Go(func() (err error) { series, err = operator.Series(v.ctx, v.period().query("")); return err })
	if err := g.Wait(); err != nil {
		return err
	}
	for _, finding := range service.Findings(status) {
		status.Problems = append(status.Problems, finding.String())
	}
	page := struct {
		Status            wire.Status
		Activity          activity
		Oldest, OutboxLag wire.Duration
		Waiting, Rejected int64
	}{Status: status, Activity: v.activity(series, eventChart, successChart, latencyChart)}
	for _, region := range status.Regions {
		page.Oldest = max(page.Oldest, region.OldestAge)
	}
	for _, o := range activeOutboxes(status) {
		page.OutboxLag = max(page.OutboxLag, o.OldestAge)
		page.Waiting = page.Waiting + o.Waiting
		page.Rejected = page.Rejected + o.Rejected
	}
	v.Title = "Overview"
	v.Tab = "overview"
	v.Live = true
	return render(v, "overview", page)
}

// activeOutboxes has one report for each outbox. That of a relay which has stopped stays in the status for a while.
func activeOutboxes(status wire.Status) []wire.Outbox {
	latest := map[string]wire.Outbox{}
	for _, o := range status.Outboxes {
		if o.Active && o.ReportedAt.After(latest[o.Outbox].ReportedAt) {
			latest[o.Outbox] = o
		}
	}
	return slices.SortedFunc(maps.Values(latest), func(a, b wire.Outbox) int { return cmp.Compare(a.Outbox, b.Outbox) })
}

func listTenants(v *visit, operator service.Operator) error {
	f := newForm(v.r.URL.Query())
	if name := f.get("tenant"); name != "" {
		_, err := v.p.service.Tenant(v.session.Principal, name)
		if err == nil {
			return v.redirect(v.tenantBase(name) + "/endpoints")
		}
		v.refuse(f, err, "tenant")
	}
	list, err := operator.Tenants(v.ctx, v.page(tenantsPerPage))
	if err != nil {
		return err
	}
	v.Title = "Tenants"
	v.Tab = "tenants"
	return render(v, "tenants", struct {
		Fields  []field
		Tenants []wire.Tenant
		Pager   pager
	}{f.fill(field{Name: "tenant", Label: "Open a tenant by name", Required: true}), list.Items, v.pager(list.NextCursor)})
}

func listRejected(v *visit, operator service.Operator) error {
	list, err := operator.RejectedEvents(v.ctx, v.page(rejectedPerPage))
	if err != nil {
		return err
	}
	status, err := operator.Status(v.ctx)
	if err != nil {
		return err
	}
	v.Title = "Rejected events"
	v.Tab = "rejected"
	return render(v, "rejected", struct {
		Outboxes []wire.Outbox
		Events   []wire.RejectedEvent
		Pager    pager
	}{slices.DeleteFunc(activeOutboxes(status), func(o wire.Outbox) bool { return o.Rejected == 0 }), list.Items, v.pager(list.NextCursor)})
}
