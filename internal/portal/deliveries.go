package portal

import (
	"net/url"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	deliveriesPerPage = 50
	attemptsPerPage   = 50
)

type deliveryTable struct {
	// Base is that of one tenant's pages. If it is empty, Root leads to each delivery's own tenant.
	Base, Root string
	Items      []wire.Delivery
	// Names are the endpoints' names by id. Without them the table has no such column.
	Names map[string]string
}

func allEndpoints(v *visit, tenant service.Tenant) ([]wire.Endpoint, error) {
	return all(func(page wire.Page) (wire.List[wire.Endpoint], error) { return tenant.Endpoints().List(v.ctx, page) })
}

// endpointField chooses one of the endpoints, or all.
func endpointField(eps []wire.Endpoint) field {
	f := field{Name: "endpoint_id", Label: "Endpoint", Options: []option{{Label: "All endpoints"}}}
	for _, ep := range eps {
		f.Options = append(f.Options, option{Value: ep.ID, Label: endpointName(ep)})
	}
	return f
}

func namesByID(eps []wire.Endpoint) map[string]string {
	names := map[string]string{}
	for _, ep := range eps {
		names[ep.ID] = endpointName(ep)
	}
	return names
}

var deliveryFilters = []field{
	{Name: "status", Label: "Status", Options: []option{{Label: "Any status"}, {Value: "delivered", Label: "Delivered"}, {Value: "pending", Label: "Pending"},
		{Value: "retrying", Label: "Retrying"}, {Value: "dead", Label: "Dead"}, {Value: "cancelled", Label: "Cancelled"}}},
	{Name: "since", Label: "Time", Options: []option{{Label: "Any time"}, {Value: "1h", Label: "Last hour"}, {Value: "24h", Label: "Last day"},
		{Value: "7d", Label: "Last week"}, {Value: "30d", Label: "Last 30 days"}}},
}

func listDeliveries(v *visit, tenant service.Tenant) error {
	eps, err := allEndpoints(v, tenant)
	if err != nil {
		return err
	}
	f := newForm(v.r.URL.Query())
	filter := wire.DeliveryFilter{EndpointID: f.get("endpoint_id"), EventID: f.get("event_id"), Status: f.get("status"), Span: wire.Span{Since: f.moment("since")}}
	var list wire.List[wire.Delivery]
	if !v.unreadable(f) {
		if list, err = tenant.History().Deliveries(v.ctx, filter, v.page(deliveriesPerPage)); err != nil {
			v.refuse(f, err, "event_id", "endpoint_id", "status", "since")
		}
	}
	var event wire.Event // the one that was searched for, if any
	if filter.EventID != "" && !f.Failed() {
		if event, err = searchedEvent(v, tenant, filter); err != nil {
			return err
		}
	}
	search := field{Name: "event_id", Label: "Event id", Type: "search", Placeholder: "An event's id or its webhook-id"}
	v.Title = "Deliveries"
	v.Tab = "deliveries"
	v.Live = !f.Failed()
	return render(v, "deliveries", struct {
		Form                   *form
		Fields                 []field
		Filter                 wire.DeliveryFilter
		Filtered, HasEndpoints bool
		Table                  deliveryTable
		Event                  wire.Event
		Pager                  pager
	}{f, f.fill(append([]field{search, endpointField(eps)}, deliveryFilters...)...), filter, filter != wire.DeliveryFilter{}, len(eps) > 0,
		deliveryTable{Base: v.Base, Items: list.Items, Names: namesByID(eps)}, event, v.pager(list.NextCursor)})
}

// searchedEvent returns the newest event with the id that a search names, with the reasons of the
// endpoints that the search covers. It returns the zero Event if there is none.
func searchedEvent(v *visit, tenant service.Tenant, filter wire.DeliveryFilter) (wire.Event, error) {
	found, err := tenant.History().Events(v.ctx, wire.EventFilter{ID: filter.EventID}, wire.Page{Limit: 1})
	if err != nil || len(found.Items) == 0 {
		return wire.Event{}, err
	}
	event, err := tenant.History().ExplainedEvent(v.ctx, found.Items[0].WebhookID)
	if filter.EndpointID != "" {
		event.NotRouted = slices.DeleteFunc(event.NotRouted, func(n wire.NotRouted) bool { return n.EndpointID != filter.EndpointID })
		event.NotRoutedOmitted = 0
	}
	return event, err
}

// aboutDelivery returns the id in the path, and sets v.back to that delivery's page.
func (v *visit) aboutDelivery() string {
	id := v.r.PathValue("id")
	v.back = v.Base + "/deliveries/" + url.PathEscape(id)
	return id
}

func showDelivery(v *visit, tenant service.Tenant) error {
	id := v.r.PathValue("id")
	d, err := tenant.History().Delivery(v.ctx, id)
	if err != nil {
		return err
	}
	var (
		attempts wire.List[wire.Attempt]
		payload  []byte        // nil once it is no longer kept
		ep       wire.Endpoint // zero if it has been deleted
		g        errgroup.Group
	)
	optional := func(err error) error {
		if missing(err) {
			return nil
		}
		return err
	}
	g.Go(func() (err error) {
		attempts, err = tenant.History().Attempts(v.ctx, id, v.page(attemptsPerPage))
		return err
	})
	g.Go(func() (err error) { payload, err = tenant.History().DeliveryPayload(v.ctx, id); return optional(err) })
	g.Go(func() (err error) { ep, err = tenant.Endpoints().Get(v.ctx, d.EndpointID); return optional(err) })
	if err := g.Wait(); err != nil {
		return err
	}
	shown, err := showAttempts(v, tenant, d, ep, attempts.Items)
	if err != nil {
		return err
	}
	v.Title = d.EventType
	v.Tab = "deliveries"
	v.Live = true
	return render(v, "delivery", struct {
		Delivery wire.Delivery
		Endpoint wire.Endpoint
		Attempts []shownAttempt
		Payload  []byte
		Queued   bool
		Pager    pager
	}{d, ep, shown, payload, d.Status == "pending" || d.Status == "retrying", v.pager(attempts.NextCursor)})
}

// downloadPayload gives the exact bytes as a download, which no browser interprets.
func downloadPayload(v *visit, tenant service.Tenant) error {
	payload, err := tenant.History().DeliveryPayload(v.ctx, v.aboutDelivery())
	if err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "application/json")
	v.w.Header().Set("Content-Disposition", `attachment; filename="event.json"`)
	_, _ = v.w.Write(payload) // it fails only if the browser has gone
	return nil
}

func resendDelivery(v *visit, tenant service.Tenant) error {
	_, err := tenant.Replays().RetryDelivery(v.ctx, v.aboutDelivery())
	return v.done("resent", err)
}

func discardDelivery(v *visit, tenant service.Tenant) error {
	_, err := tenant.Replays().DiscardDelivery(v.ctx, v.aboutDelivery())
	return v.done("discarded", err)
}
