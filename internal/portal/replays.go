package portal

import (
	"net/url"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	replaysPerPage = 20
	parallelStarts = 16
)

var replayFields = []field{
	{Name: "status", Label: "What to send", Options: []option{{Value: "dead", Label: "Dead letters"}, {Value: "all", Label: "Every event, delivered or not"}}},
	{Name: "since", Label: "From", Placeholder: "2h", Hint: "Such as 2h for two hours ago, 2026-01-31, or 2026-01-31T09:30:00Z. Optional for dead letters."},
	{Name: "until", Label: "To", Hint: "Optional. Without it, up to the present."},
}

type replayRow struct {
	Replay   wire.Replay
	Endpoint wire.Endpoint // zero if it has been deleted
}

// listReplays shows the replays and the form that starts one. f is a refused form to show again, or nil.
func listReplays(v *visit, tenant service.Tenant, f *form) error {
	if f == nil {
		f = newForm(url.Values{"endpoint_id": {v.query("endpoint_id")}})
	}
	eps, err := allEndpoints(v, tenant)
	if err != nil {
		return err
	}
	list, err := tenant.Replays().List(v.ctx, "", v.page(replaysPerPage))
	if err != nil {
		return err
	}
	byID := map[string]wire.Endpoint{}
	for _, ep := range eps {
		byID[ep.ID] = ep
	}
	var rows []replayRow
	for _, replay := range list.Items {
		rows = append(rows, replayRow{replay, byID[replay.EndpointID]})
	}
	v.Title = "Replays"
	v.Tab = "replays"
	v.Live = true
	return render(v, "replays", struct {
		Form   *form
		Fields []field
		Rows   []replayRow
		Pager  pager
	}{f, f.fill(append([]field{endpointField(eps)}, replayFields...)...), rows, v.pager(list.NextCursor)})
}

func startReplay(v *visit, tenant service.Tenant) error {
	f := newForm(v.r.PostForm)
	in := wire.ReplayInput{Since: f.moment("since"), Until: f.moment("until")}
	if f.get("status") != "all" {
		in.Status = "dead"
	} else if f.get("since") == "" {
		f.reject("since", "is required for a replay of every event; write it like 2h for two hours ago")
	}
	if v.unreadable(f) {
		return listReplays(v, tenant, f)
	}
	started, err := startReplays(v, tenant, f.get("endpoint_id"), in)
	if err != nil {
		v.refuse(f, err, "endpoint_id", "status", "since", "until")
		return listReplays(v, tenant, f)
	}
	v.back = v.Base + "/replays"
	if !started {
		return v.done("no-dead", nil)
	}
	return v.done("replaying", nil)
}

// startReplays starts one for the endpoint. Without one, it starts one for each endpoint that has
// something to send again.
func startReplays(v *visit, tenant service.Tenant, endpoint string, in wire.ReplayInput) (bool, error) {
	if endpoint != "" {
		_, err := tenant.Replays().Start(v.ctx, endpoint, in)
		return true, err
	}
	eps, err := allEndpoints(v, tenant)
	if err != nil {
		return false, err
	}
	var (
		started atomic.Bool
		g       errgroup.Group
	)
	g.SetLimit(parallelStarts)
	for _, ep := range eps {
		g.Go(func() error {
			if in.Status != "" {
				filter := wire.DeliveryFilter{EndpointID: ep.ID, Status: in.Status, Span: wire.Span{Since: in.Since, Until: in.Until}}
				if dead, err := tenant.History().Deliveries(v.ctx, filter, wire.Page{Limit: 1}); err != nil || len(dead.Items) == 0 {
					return err
				}
			}
			started.Store(true)
			_, err := tenant.Replays().Start(v.ctx, ep.ID, in)
			return err
		})
	}
	err = g.Wait()
	return started.Load(), err
}

func cancelReplay(v *visit, tenant service.Tenant) error {
	v.back = v.Base + "/replays"
	_, err := tenant.Replays().Cancel(v.ctx, v.r.PathValue("id"))
	return v.done("cancelled", err)
}
