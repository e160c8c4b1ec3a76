package portal

import (
	"net/url"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	endpointsPerPage = 25
	recentDeliveries = 8
)

func (v *visit) endpointPath(id string) string { return v.Base + "/endpoints/" + url.PathEscape(id) }

// aboutEndpoint returns the id in the path, and sets v.back to that endpoint's page.
func (v *visit) aboutEndpoint() string {
	id := v.r.PathValue("id")
	v.back = v.endpointPath(id)
	return id
}

type endpointRow struct {
	Endpoint  wire.Endpoint
	Success   chart
	Attention attention
}

func listEndpoints(v *visit, tenant service.Tenant) error {
	list, err := tenant.Endpoints().List(v.ctx, v.page(endpointsPerPage))
	if err != nil {
		return err
	}
	var (
		period = v.period()
		rows   = make([]endpointRow, len(list.Items))
		total  wire.Series
		g      errgroup.Group
	)
	g.Go(func() (err error) {
		total, err = tenant.Series(v.ctx, period.query(""))
		return err
	})
	for i, ep := range list.Items {
		g.Go(func() error {
			series, err := tenant.Series(v.ctx, period.query(ep.ID))
			if err != nil && !missing(err) { // or it has just been deleted
				return err
			}
			failures, err := tenant.History().Failures(v.ctx, ep.ID)
			rows[i] = endpointRow{ep, successChart(period, series.Buckets), attentionOf(ep, failures, series.Buckets)}
			rows[i].Success.Width = len(series.Buckets)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	v.Title = "Endpoints"
	v.Tab = "endpoints"
	v.Live = true
	return render(v, "endpoints", struct {
		Rows     []endpointRow
		Activity activity
		Pager    pager
	}{rows, v.activity(total, successChart, latencyChart), v.pager(list.NextCursor)})
}

// trial is the result of a ping or of a test event.
type trial struct {
	Noun    string
	Attempt wire.Attempt
}

// showEndpoint shows one endpoint, and the result of a trial if there is one.
func showEndpoint(v *visit, tenant service.Tenant, tried *trial) error {
	ep, err := tenant.Endpoints().Get(v.ctx, v.r.PathValue("id"))
	if err != nil {
		return err
	}
	var (
		series   wire.Series
		keys     wire.List[wire.Key]
		recent   wire.List[wire.Delivery]
		failures service.Failures
		groups   []category
		g        errgroup.Group
	)
	g.Go(func() (err error) { series, err = tenant.Series(v.ctx, v.period().query(ep.ID)); return err })
	g.Go(func() (err error) { keys, err = tenant.Endpoints().Keys(v.ctx, ep.ID, wire.Page{}); return err })
	g.Go(func() (err error) { groups, err = v.categories(); return err })
	g.Go(func() (err error) {
		recent, err = tenant.History().Deliveries(v.ctx, wire.DeliveryFilter{EndpointID: ep.ID}, wire.Page{Limit: recentDeliveries})
		if err == nil {
			failures, err = tenant.History().Failures(v.ctx, ep.ID)
		}
		return err
	})
	if err := g.Wait(); err != nil {
		return err
	}
	v.Title = endpointName(ep)
	v.Tab = "endpoints"
	v.Live = true
	if v.back != "" {
		v.Address = v.back
	}
	return render(v, "endpoint", struct {
		Endpoint         wire.Endpoint
		Attention        attention
		Path, Dead, Rate string
		Trial            *trial
		TestTypes        []option
		Keys             []wire.Key
		Activity         activity
		Recent           deliveryTable
	}{
		Endpoint: ep, Attention: attentionOf(ep, failures, series.Buckets), Path: v.endpointPath(ep.ID), Dead: deadLetters(failures),
		Rate: strconv.FormatFloat(ep.RateLimit, 'f', -1, 64), Trial: tried, TestTypes: testTypes(groups, ep, v.r.PostForm.Get("type")), Keys: keys.Items,
		Activity: v.activity(series, successChart, latencyChart), Recent: deliveryTable{Base: v.Base, Items: recent.Items},
	})
}

// testTypes offers the types that an endpoint takes and that have an example.
func testTypes(groups []category, ep wire.Endpoint, chosen string) (options []option) {
	for _, group := range groups {
		for _, t := range group.Types {
			if len(t.Example) > 0 && model.TypeMatches(ep.EventTypes, t.Name) {
				options = append(options, option{Value: t.Name, Label: t.Name, Chosen: t.Name == chosen})
			}
		}
	}
	return options
}

func pingEndpoint(v *visit, tenant service.Tenant) error {
	attempt, err := tenant.Endpoints().Ping(v.ctx, v.aboutEndpoint())
	if err != nil {
		return err
	}
	return showEndpoint(v, tenant, &trial{"ping", attempt})
}

func testEndpoint(v *visit, tenant service.Tenant) error {
	attempt, err := tenant.Endpoints().Test(v.ctx, v.aboutEndpoint(), wire.TestInput{Type: v.r.PostForm.Get("type")})
	if err != nil {
		return err
	}
	return showEndpoint(v, tenant, &trial{"test event", attempt})
}

func discardDeadLetters(v *visit, tenant service.Tenant) error {
	done, err := tenant.Replays().Discard(v.ctx, v.aboutEndpoint(), wire.DiscardInput{Status: "dead"})
	if done.NextCursor != "" {
		return v.done("clearing", err)
	}
	return v.done("cleared", err)
}

func pauseEndpoint(v *visit, tenant service.Tenant) error {
	_, err := tenant.Endpoints().Pause(v.ctx, v.aboutEndpoint())
	return v.done("paused", err)
}

func resumeEndpoint(v *visit, tenant service.Tenant) error {
	_, err := tenant.Endpoints().Resume(v.ctx, v.aboutEndpoint())
	return v.done("resumed", err)
}

func deleteEndpoint(v *visit, tenant service.Tenant) error {
	v.back = v.Base + "/endpoints"
	return v.done("deleted", tenant.Endpoints().Delete(v.ctx, v.r.PathValue("id")))
}

func retireKey(v *visit, tenant service.Tenant) error {
	return v.done("retired", tenant.Endpoints().RetireKey(v.ctx, v.aboutEndpoint(), v.r.PathValue("key")))
}
