package portal

import (
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const eventsPerPage = 50

var eventFilters = []field{
	{Name: "id", Label: "Event id", Type: "search", Placeholder: "Or its webhook-id"},
	{Name: "type", Label: "Type", Placeholder: "order.paid or order.*"},
	{Name: "subject", Label: "Subject"},
	{Name: "since", Label: "From", Type: "datetime-local"},
	{Name: "until", Label: "Before", Type: "datetime-local"},
}

func listEvents(v *visit, tenant service.Tenant) error {
	f := newForm(v.r.URL.Query())
	filter := wire.EventFilter{
		ID: f.get("id"), Type: f.get("type"), Subject: f.get("subject"),
		Span: wire.Span{Since: f.localMoment("since"), Until: f.localMoment("until")},
	}
	var (
		list wire.List[wire.Event]
		err  error
	)
	if !v.unreadable(f) {
		if list, err = tenant.History().Events(v.ctx, filter, v.page(eventsPerPage)); err != nil {
			v.refuse(f, err, "since", "until")
		}
	}
	v.Title = "Events"
	v.Tab = "events"
	v.Live = !f.Failed()
	return render(v, "events", struct {
		Form     *form
		Fields   []field
		Filtered bool
		Events   []wire.Event
		Pager    pager
	}{f, f.fill(eventFilters...), filter != wire.EventFilter{}, list.Items, v.pager(list.NextCursor)})
}

func showEvent(v *visit, tenant service.Tenant) error {
	event, err := tenant.History().ExplainedEvent(v.ctx, v.r.PathValue("id"))
	if err != nil {
		return err
	}
	deliveries, err := tenant.History().Deliveries(v.ctx, wire.DeliveryFilter{EventID: event.WebhookID}, v.page(deliveriesPerPage))
	if err != nil {
		return err
	}
	eps, err := allEndpoints(v, tenant)
	if err != nil {
		return err
	}
	v.Title = event.Type
	v.Tab = "events"
	return render(v, "event", struct {
		Event wire.Event
		Table deliveryTable
		Pager pager
	}{event, deliveryTable{Base: v.Base, Items: deliveries.Items, Names: namesByID(eps)}, v.pager(deliveries.NextCursor)})
}
