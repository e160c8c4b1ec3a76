package api

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

const (
	tenantPath   = "/v1/tenants/{tenant}"
	endpointPath = tenantPath + "/endpoints/{id}"
)

type byID struct {
	ID string `path:"id"`
}

// routes is every route. A new group of them is one more call here.
func (s *Service) routes() {
	s.startRoutes()
	s.routePostEvents()
	s.routeEndpoints()
}

func (s *Service) routeEndpoints() {
	const tag = "Endpoints"
	handle(s, operation{id: "create-endpoint", tag: tag, method: http.MethodPost, path: tenantPath + "/endpoints",
		summary: "Create an endpoint", status: http.StatusCreated}, s.asTenant,
		func(c call[Tenant, none, wire.EndpointInput]) (wire.Endpoint, error) {
			return c.as.CreateEndpoint(c, c.body)
		})
	handle(s, operation{id: "list-endpoints", tag: tag, method: http.MethodGet, path: tenantPath + "/endpoints",
		summary: "List endpoints"}, s.asTenant,
		func(c call[Tenant, wire.Page, none]) (wire.List[wire.Endpoint], error) {
			return c.as.Endpoints(c, c.params)
		})
	handle(s, operation{id: "get-endpoint", tag: tag, method: http.MethodGet, path: endpointPath,
		summary: "Read an endpoint"}, s.asTenant,
		func(c call[Tenant, byID, none]) (wire.Endpoint, error) { return c.as.Endpoint(c, c.params.ID) })
	handle(s, operation{id: "update-endpoint", tag: tag, method: http.MethodPatch, path: endpointPath,
		summary: "Change an endpoint; null restores a default"}, s.asTenant,
		func(c call[Tenant, byID, wire.EndpointInput]) (wire.Endpoint, error) {
			return c.as.UpdateEndpoint(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "delete-endpoint", tag: tag, method: http.MethodDelete, path: endpointPath,
		summary: "Delete an endpoint and cancel its queue", status: http.StatusNoContent}, s.asTenant,
		func(c call[Tenant, byID, none]) (none, error) { return none{}, c.as.DeleteEndpoint(c, c.params.ID) })
	handle(s, operation{id: "pause-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/pause",
		summary: "Hold an endpoint's deliveries"}, s.asTenant,
		func(c call[Tenant, byID, none]) (wire.Endpoint, error) { return c.as.Pause(c, c.params.ID) })
	handle(s, operation{id: "resume-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/resume",
		summary: "Lift a pause or a suspension, and close the breaker"}, s.asTenant,
		func(c call[Tenant, byID, none]) (wire.Endpoint, error) { return c.as.Resume(c, c.params.ID) })

	type byKey struct {
		ID  string `path:"id"`
		Key string `path:"key"`
	}
	type pageOfKeys struct {
		ID string `path:"id"`
		wire.Page
	}
	handle(s, operation{id: "rotate-key", tag: tag, method: http.MethodPost, path: endpointPath + "/keys",
		summary: "Add a signing key, and let the older ones run out", status: http.StatusCreated}, s.asTenant,
		func(c call[Tenant, byID, wire.KeyInput]) (wire.Key, error) {
			return c.as.RotateKey(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "list-keys", tag: tag, method: http.MethodGet, path: endpointPath + "/keys",
		summary: "List signing keys"}, s.asTenant,
		func(c call[Tenant, pageOfKeys, none]) (wire.List[wire.Key], error) {
			return c.as.Keys(c, c.params.ID, c.params.Page)
		})
	handle(s, operation{id: "retire-key", tag: tag, method: http.MethodDelete, path: endpointPath + "/keys/{key}",
		summary: "Stop signing with a key", status: http.StatusNoContent}, s.asTenant,
		func(c call[Tenant, byKey, none]) (none, error) {
			return none{}, c.as.RetireKey(c, c.params.ID, c.params.Key)
		})
}
