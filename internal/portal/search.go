package portal

import (
	"net/url"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/service"
)

var searchFields = append([]field{
	{Name: "id", Label: "Id", Type: "search", Placeholder: "Of a delivery, an endpoint or an event"},
	{Name: "tenant", Label: "Tenant", Placeholder: "All tenants"},
}, deliveryFilters...)

// search lists the deliveries of all tenants. The id of a delivery or an endpoint leads straight to its page.
func search(v *visit, operator service.Operator) error {
	f := newForm(v.r.URL.Query())
	id := f.get("id")
	if page, err := pageOf(v, operator, id); page != "" {
		return v.redirect(page)
	} else if err != nil && !missing(err) {
		return err
	}
	filter := wire.DeliveryFilter{EventID: id, Status: f.get("status"), Span: wire.Span{Since: f.moment("since")}}
	var (
		list   wire.List[wire.Delivery]
		events wire.List[wire.Event]
		err    error
	)
	if !v.unreadable(f) {
		list, err = operator.Deliveries(v.ctx, f.get("tenant"), filter, v.page(deliveriesPerPage))
	}
	if err == nil && id != "" && len(list.Items) == 0 { // no endpoint may have taken it
		events, err = operator.Events(v.ctx, id, wire.Page{Limit: 10})
	}
	if err != nil {
		v.refuse(f, err, "id", "tenant", "status", "since")
	}
	v.Title = "Deliveries"
	v.Tab = "search"
	v.Live = !f.Failed()
	return render(v, "search", struct {
		Form   *form
		Fields []field
		Table  deliveryTable
		Events []wire.Event
		Pager  pager
	}{f, f.fill(searchFields...), deliveryTable{Root: v.Root, Items: list.Items}, events.Items, v.pager(list.NextCursor)})
}

// pageOf returns the page of the delivery or the endpoint that has an id, or "".
func pageOf(v *visit, operator service.Operator, id string) (string, error) {
	switch {
	case strings.HasPrefix(id, "dlv_"):
		d, err := operator.Delivery(v.ctx, id)
		if err != nil {
			return "", err
		}
		return v.tenantBase(d.Tenant) + "/deliveries/" + url.PathEscape(d.ID), nil
	case strings.HasPrefix(id, model.EndpointPrefix):
		ep, err := operator.Endpoint(v.ctx, id)
		if err != nil {
			return "", err
		}
		return v.tenantBase(ep.Tenant) + "/endpoints/" + ep.ID, nil
	}
	return "", nil
}
