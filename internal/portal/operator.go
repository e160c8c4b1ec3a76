package portal

import (
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	tenantsPerPage  = 100
	rejectedPerPage = 20
)

func (v *visit) overview() error {
	var (
		status wire.Status
		series wire.Series
		g      errgroup.Group
	)
	g.Go(func() (err error) { status, err = v.operator.Status(v.ctx); return err })
	g.Go(func() (err error) { series, err = v.operator.Series(v.ctx, v.period().query("")); return err })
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
	latest := map[string]wire.Outbox{} // the last report of a relay that has stopped stays for a while
	for _, o := range status.Outboxes {
		if o.Active && o.ReportedAt.After(latest[o.Outbox].ReportedAt) {
			latest[o.Outbox] = o
		}
	}
	for _, o := range latest {
		page.OutboxLag, page.Waiting, page.Rejected = max(page.OutboxLag, o.OldestAge), page.Waiting+o.Waiting, page.Rejected+o.Rejected
	}
	v.Title, v.Tab, v.Live = "Overview", "overview", true
	return render(v, "overview", page)
}

func (v *visit) tenants() error {
	f := newForm(v.r.URL.Query())
	if name := f.get("tenant"); name != "" {
		_, err := v.p.service.Tenant(v.session.Principal, name)
		if err == nil {
			return v.redirect(v.tenantBase(name) + "/endpoints")
		}
		v.refuse(f, err, "tenant")
	}
	list, err := v.operator.Tenants(v.ctx, v.page(tenantsPerPage))
	if err != nil {
		return err
	}
	v.Title, v.Tab = "Tenants", "tenants"
	return render(v, "tenants", struct {
		Fields  []field
		Tenants []wire.Tenant
		Pager   pager
	}{f.fill(field{Name: "tenant", Label: "Open a tenant by name", Required: true}), list.Items, v.pager(list.NextCursor)})
}

func (v *visit) rejected() error {
	list, err := v.operator.RejectedEvents(v.ctx, v.page(rejectedPerPage))
	if err != nil {
		return err
	}
	v.Title, v.Tab = "Rejected events", "rejected"
	return render(v, "rejected", struct {
		Events []wire.RejectedEvent
		Pager  pager
	}{list.Items, v.pager(list.NextCursor)})
}
