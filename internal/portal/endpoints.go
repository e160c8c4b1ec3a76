package portal

import (
	"net/url"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

const (
	endpointsPerPage = 25
	recentDeliveries = 8
	// countedDead is how far dead letters are counted, which takes listing them.
	countedDead = 100
)

func (v *visit) endpointPath(id string) string { return v.Base + "/endpoints/" + url.PathEscape(id) }

// aboutEndpoint returns the id in the path, and has the visit lead back to that endpoint.
func (v *visit) aboutEndpoint() string {
	id := v.r.PathValue("id")
	v.back = v.endpointPath(id)
	return id
}

type endpointRow struct {
	Endpoint wire.Endpoint
	Success  chart
}

func (v *visit) endpoints() error {
	list, err := v.tenant.Endpoints().List(v.ctx, v.page(endpointsPerPage))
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
		total, err = v.tenant.Series(v.ctx, period.query(""))
		return err
	})
	for i, ep := range list.Items {
		g.Go(func() error {
			series, err := v.tenant.Series(v.ctx, period.query(ep.ID))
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
	v.Title, v.Tab, v.Live = "Endpoints", "endpoints", true
	return render(v, "endpoints", struct {
		Rows     []endpointRow
		Activity activity
		Pager    pager
	}{rows, v.activity(total, successChart, latencyChart), v.pager(list.NextCursor)})
}

// endpoint shows one endpoint, and the result of a ping if there is one.
func (v *visit) endpoint(ping *wire.Attempt) error {
	id := v.r.PathValue("id")
	ep, err := v.tenant.Endpoints().Get(v.ctx, id)
	if err != nil {
		return err
	}
	var (
		series       wire.Series
		keys         wire.List[wire.Key]
		recent, dead wire.List[wire.Delivery]
		g            errgroup.Group
	)
	g.Go(func() (err error) { series, err = v.tenant.Series(v.ctx, v.period().query(id)); return err })
	g.Go(func() (err error) { keys, err = v.tenant.Endpoints().Keys(v.ctx, id, wire.Page{}); return err })
	g.Go(func() (err error) {
		recent, err = v.tenant.History().Deliveries(v.ctx, wire.DeliveryFilter{EndpointID: id}, wire.Page{Limit: recentDeliveries})
		return err
	})
	g.Go(func() (err error) {
		dead, err = v.tenant.History().Deliveries(v.ctx, wire.DeliveryFilter{EndpointID: id, Status: "dead"}, wire.Page{Limit: countedDead})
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
	if v.Title, v.Tab, v.Live = endpointName(ep), "endpoints", true; v.back != "" {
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

func (v *visit) ping() error {
	attempt, err := v.tenant.Endpoints().Ping(v.ctx, v.aboutEndpoint())
	if err != nil {
		return err
	}
	return v.endpoint(&attempt)
}

func (v *visit) pause() error {
	_, err := v.tenant.Endpoints().Pause(v.ctx, v.aboutEndpoint())
	return v.done("paused", err)
}

func (v *visit) resume() error {
	_, err := v.tenant.Endpoints().Resume(v.ctx, v.aboutEndpoint())
	return v.done("resumed", err)
}

func (v *visit) deleteEndpoint() error {
	v.back = v.Base + "/endpoints"
	return v.done("deleted", v.tenant.Endpoints().Delete(v.ctx, v.r.PathValue("id")))
}

func (v *visit) retireKey() error {
	return v.done("retired", v.tenant.Endpoints().RetireKey(v.ctx, v.aboutEndpoint(), v.r.PathValue("key")))
}

func (v *visit) rotate() error {
	id, f := v.aboutEndpoint(), newForm(v.r.PostForm)
	overlap := parsed(f, "overlap", parseDuration)
	if v.unreadable(f) {
		return v.say(v.status, "That did not work", message{f.errors["overlap"], v.back, "Go back"})
	}
	key, err := v.tenant.Endpoints().RotateKey(v.ctx, id, wire.KeyInput{Overlap: overlap})
	if err != nil {
		return err
	}
	v.Warnings = key.Warnings
	return v.showSecret("The endpoint has a new secret", secret{Secret: key.Secret, PublicKey: key.PublicKey})
}

type secret struct{ Secret, PublicKey string }

// showSecret answers the request that made a secret, so it is in no address, cookie or store. It
// reads nothing more, since a failure now would lose the secret.
func (v *visit) showSecret(title string, s secret) error {
	v.Title, v.Tab, v.Address = title, "endpoints", v.back
	return render(v, "secret", s)
}
