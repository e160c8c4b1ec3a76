package portal

import (
	"net/url"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	endpointsPerPage = 25
	recentDeliveries = 8
	// countedDead is the most dead letters that a page counts, since counting means listing them.
	countedDead = 100
)

func (v *visit) endpointPath(id string) string { return v.Base + "/endpoints/" + url.PathEscape(id) }

// aboutEndpoint returns the id in the path, and sets v.back to that endpoint's page.
func (v *visit) aboutEndpoint() string {
	id := v.r.PathValue("id")
	v.back = v.endpointPath(id)
	return id
}

type endpointRow struct {
	Endpoint wire.Endpoint
	Success  chart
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
			rows[i] = endpointRow{ep, successChart(period, series.Buckets)}
			rows[i].Success.Width = len(series.Buckets)
			if missing(err) { // it has just been deleted
				return nil
			}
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

// showEndpoint shows one endpoint, and the result of a ping if there is one.
func showEndpoint(v *visit, tenant service.Tenant, ping *wire.Attempt) error {
	id := v.r.PathValue("id")
	ep, err := tenant.Endpoints().Get(v.ctx, id)
	if err != nil {
		return err
	}
	var (
		series       wire.Series
		keys         wire.List[wire.Key]
		recent, dead wire.List[wire.Delivery]
		g            errgroup.Group
	)
	g.Go(func() (err error) { series, err = tenant.Series(v.ctx, v.period().query(id)); return err })
	g.Go(func() (err error) { keys, err = tenant.Endpoints().Keys(v.ctx, id, wire.Page{}); return err })
	g.Go(func() (err error) {
		recent, err = tenant.History().Deliveries(v.ctx, wire.DeliveryFilter{EndpointID: id}, wire.Page{Limit: recentDeliveries})
		return err
	})
	g.Go(func() (err error) {
		dead, err = tenant.History().Deliveries(v.ctx, wire.DeliveryFilter{EndpointID: id, Status: "dead"}, wire.Page{Limit: countedDead})
		return err
	})
	if err := g.Wait(); err != nil {
		return err
	}
	var letters string
	if dead.NextCursor != "" {
		letters = "Over " + counted(countedDead, "dead letter")
	} else if len(dead.Items) > 0 {
		letters = counted(len(dead.Items), "dead letter")
	}
	v.Title = endpointName(ep)
	v.Tab = "endpoints"
	v.Live = true
	if v.back != "" {
		v.Address = v.back
	}
	return render(v, "endpoint", struct {
		Endpoint         wire.Endpoint
		Path, Dead, Rate string
		Ping             *wire.Attempt
		Keys             []wire.Key
		Activity         activity
		Recent           deliveryTable
	}{ep, v.endpointPath(id), letters, strconv.FormatFloat(ep.RateLimit, 'f', -1, 64), ping, keys.Items,
		v.activity(series, successChart, latencyChart), deliveryTable{Base: v.Base, Items: recent.Items}})
}

func pingEndpoint(v *visit, tenant service.Tenant) error {
	attempt, err := tenant.Endpoints().Ping(v.ctx, v.aboutEndpoint())
	if err != nil {
		return err
	}
	return showEndpoint(v, tenant, &attempt)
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

func rotateKey(v *visit, tenant service.Tenant) error {
	id := v.aboutEndpoint()
	f := newForm(v.r.PostForm)
	overlap := parsed(f, "overlap", parseDuration)
	if v.unreadable(f) {
		return v.say(v.status, "That did not work", message{f.errors["overlap"], v.back, "Go back"})
	}
	key, err := tenant.Endpoints().RotateKey(v.ctx, id, wire.KeyInput{Overlap: overlap})
	if err != nil {
		return err
	}
	v.Warnings = key.Warnings
	return showSecret(v, "The endpoint has a new secret", secret{Secret: key.Secret, PublicKey: key.PublicKey})
}

type secret struct{ Secret, PublicKey string }

// showSecret shows a new secret in the response to the request that made it, so that the secret is
// never in a URL or a cookie. It reads nothing more, since a failure now would lose the secret.
func showSecret(v *visit, title string, s secret) error {
	v.Title = title
	v.Tab = "endpoints"
	v.Address = v.back
	return render(v, "secret", s)
}
