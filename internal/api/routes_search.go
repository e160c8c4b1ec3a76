package api

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

func (s *Server) routeSearch() {
	const tag = "Across tenants"
	type (
		pageOfDeliveries struct {
			Tenant string `query:"tenant"`
			wire.DeliveryFilter
			wire.Page
		}
		pageOfEvents struct {
			ID string `query:"id" doc:"Required: the CloudEvents id or the webhook id."`
			wire.Page
		}
		pageOfChanges struct {
			Tenant string `query:"tenant"`
			wire.Page
		}
	)
	handle(s, operation{id: "search-deliveries", tag: tag, method: http.MethodGet, path: "/v1/deliveries",
		summary: "List the deliveries of all tenants"}, s.asOperator,
		func(c call[service.Operator, pageOfDeliveries, none]) (wire.List[wire.Delivery], error) {
			return c.as.Deliveries(c, c.params.Tenant, c.params.DeliveryFilter, c.params.Page)
		})
	handle(s, operation{id: "find-delivery", tag: tag, method: http.MethodGet, path: "/v1/deliveries/{id}",
		summary: "Read a delivery of any tenant"}, s.asOperator,
		func(c call[service.Operator, byID, none]) (wire.Delivery, error) {
			return c.as.Delivery(c, c.params.ID)
		})
	handle(s, operation{id: "find-endpoint", tag: tag, method: http.MethodGet, path: "/v1/endpoints/{id}",
		summary: "Read an endpoint of any tenant"}, s.asOperator,
		func(c call[service.Operator, byID, none]) (wire.Endpoint, error) {
			return c.as.Endpoint(c, c.params.ID)
		})
	handle(s, operation{id: "find-events", tag: tag, method: http.MethodGet, path: "/v1/events",
		summary: "Find the events of any tenant by id"}, s.asOperator,
		func(c call[service.Operator, pageOfEvents, none]) (wire.List[wire.Event], error) {
			return c.as.Events(c, c.params.ID, c.params.Page)
		})
	handle(s, operation{id: "list-all-changes", tag: tag, method: http.MethodGet, path: "/v1/audit",
		summary: "List who changed what, with tokens and the catalogue"}, s.asOperator,
		func(c call[service.Operator, pageOfChanges, none]) (wire.List[wire.AuditEntry], error) {
			return c.as.Audit(c, c.params.Tenant, c.params.Page)
		})
}
