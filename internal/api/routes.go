package api

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

const (
	tenantPath   = "/v1/tenants/{tenant}"
	endpointPath = tenantPath + "/endpoints/{id}"
	deliveryPath = tenantPath + "/deliveries/{id}"
)

type byID struct {
	ID string `path:"id"`
}

type pageByID struct {
	ID string `path:"id"`
	wire.Page
}

// routes is every route. A new group of them is one more call here.
func (s *Server) routes() {
	s.startRoutes()
	s.routePostEvents()
	s.routeTenants()
	s.routeEndpoints()
	s.routeHistory()
	s.routeResend()
	s.routeBodies()
	s.routePolling()
	s.routeCatalogue()
	s.routeTopics()
	s.routeAccess()
	s.routeSearch()
	s.routeOperator()
}

func (s *Server) routeEndpoints() {
	const tag = "Endpoints"
	handle(s, operation{id: "create-endpoint", tag: tag, method: http.MethodPost, path: tenantPath + "/endpoints",
		summary: "Create an endpoint", status: http.StatusCreated}, s.asTenant,
		func(c call[service.Tenant, none, wire.EndpointInput]) (wire.Endpoint, error) {
			return c.as.Endpoints().Create(c, c.body)
		})
	handle(s, operation{id: "check-endpoint", tag: tag, method: http.MethodPost, path: tenantPath + "/endpoints/check",
		summary: "Check the settings of an endpoint without creating it"}, s.asTenant,
		func(c call[service.Tenant, none, wire.EndpointInput]) (wire.Checked, error) {
			return c.as.Endpoints().Check(c, c.body)
		})
	handle(s, operation{id: "list-endpoints", tag: tag, method: http.MethodGet, path: tenantPath + "/endpoints",
		summary: "List endpoints"}, s.asTenant,
		func(c call[service.Tenant, wire.Page, none]) (wire.List[wire.Endpoint], error) {
			return c.as.Endpoints().List(c, c.params)
		})
	handle(s, operation{id: "get-endpoint", tag: tag, method: http.MethodGet, path: endpointPath,
		summary: "Read an endpoint"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Endpoint, error) {
			return c.as.Endpoints().Get(c, c.params.ID)
		})
	handle(s, operation{id: "update-endpoint", tag: tag, method: http.MethodPatch, path: endpointPath,
		summary: "Change an endpoint; null restores a default"}, s.asTenant,
		func(c call[service.Tenant, byID, wire.EndpointInput]) (wire.Endpoint, error) {
			return c.as.Endpoints().Update(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "delete-endpoint", tag: tag, method: http.MethodDelete, path: endpointPath,
		summary: "Delete an endpoint and cancel its queue", status: http.StatusNoContent}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (none, error) {
			return none{}, c.as.Endpoints().Delete(c, c.params.ID)
		})
	handle(s, operation{id: "pause-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/pause",
		summary: "Hold an endpoint's deliveries"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Endpoint, error) {
			return c.as.Endpoints().Pause(c, c.params.ID)
		})
	handle(s, operation{id: "resume-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/resume",
		summary: "Lift a pause or a suspension, and close the breaker"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Endpoint, error) {
			return c.as.Endpoints().Resume(c, c.params.ID)
		})

	type byKey struct {
		ID  string `path:"id"`
		Key string `path:"key"`
	}
	handle(s, operation{id: "rotate-key", tag: tag, method: http.MethodPost, path: endpointPath + "/keys",
		summary: "Add a signing key, and let the older ones run out", status: http.StatusCreated}, s.asTenant,
		func(c call[service.Tenant, byID, wire.KeyInput]) (wire.Key, error) {
			return c.as.Endpoints().RotateKey(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "list-keys", tag: tag, method: http.MethodGet, path: endpointPath + "/keys",
		summary: "List signing keys"}, s.asTenant,
		func(c call[service.Tenant, pageByID, none]) (wire.List[wire.Key], error) {
			return c.as.Endpoints().Keys(c, c.params.ID, c.params.Page)
		})
	handle(s, operation{id: "retire-key", tag: tag, method: http.MethodDelete, path: endpointPath + "/keys/{key}",
		summary: "Stop signing with a key", status: http.StatusNoContent}, s.asTenant,
		func(c call[service.Tenant, byKey, none]) (none, error) {
			return none{}, c.as.Endpoints().RetireKey(c, c.params.ID, c.params.Key)
		})
}

func (s *Server) routeCatalogue() {
	const tag = "Catalogue"
	type (
		byName struct {
			Name string `path:"name"`
		}
		pageOfTypes struct {
			Category string `query:"category"`
			wire.Page
		}
	)
	handle(s, operation{id: "list-event-types", tag: tag, method: http.MethodGet, path: "/v1/event-types",
		summary: "List event types"}, s.asAnyone,
		func(c call[*service.Service, pageOfTypes, none]) (wire.List[wire.EventType], error) {
			return c.as.EventTypes(c, c.params.Category, c.params.Page)
		})
	handle(s, operation{id: "get-event-type", tag: tag, method: http.MethodGet, path: "/v1/event-types/{name}",
		summary: "Read an event type"}, s.asAnyone,
		func(c call[*service.Service, byName, none]) (wire.EventType, error) {
			return c.as.EventType(c, c.params.Name)
		})
	handle(s, operation{id: "put-event-type", tag: tag, method: http.MethodPut, path: "/v1/event-types/{name}",
		summary: "Create or replace an event type"}, s.asOperator,
		func(c call[service.Operator, byName, wire.EventType]) (wire.EventType, error) {
			return c.as.PutEventType(c, c.params.Name, c.body)
		})
	handle(s, operation{id: "delete-event-type", tag: tag, method: http.MethodDelete, path: "/v1/event-types/{name}",
		summary: "Delete an event type", status: http.StatusNoContent}, s.asOperator,
		func(c call[service.Operator, byName, none]) (none, error) {
			return none{}, c.as.DeleteEventType(c, c.params.Name)
		})
}

func (s *Server) routeAccess() {
	const tag = "Access"
	handle(s, operation{id: "create-token", tag: tag, method: http.MethodPost, path: "/v1/tokens",
		summary: "Create a token", status: http.StatusCreated}, s.asOperator,
		func(c call[service.Operator, none, wire.TokenInput]) (wire.Token, error) {
			return c.as.CreateToken(c, c.body)
		})
	handle(s, operation{id: "list-tokens", tag: tag, method: http.MethodGet, path: "/v1/tokens",
		summary: "List tokens"}, s.asOperator,
		func(c call[service.Operator, wire.Page, none]) (wire.List[wire.Token], error) {
			return c.as.Tokens(c, c.params)
		})
	handle(s, operation{id: "revoke-token", tag: tag, method: http.MethodDelete, path: "/v1/tokens/{id}",
		summary: "Revoke a token", status: http.StatusNoContent}, s.asOperator,
		func(c call[service.Operator, byID, none]) (none, error) {
			return none{}, c.as.RevokeToken(c, c.params.ID)
		})
	handle(s, operation{id: "create-portal-link", tag: tag, method: http.MethodPost, path: tenantPath + "/portal-links",
		summary: "Make a short-lived link to the tenant's portal", status: http.StatusCreated}, s.asTenant,
		func(c call[service.Tenant, none, wire.PortalLinkInput]) (wire.PortalLink, error) {
			link, err := c.as.PortalLink(c, c.body)
			return wire.PortalLink{URL: web.PortalURL(c.r, s.service.PublicURL(), link), ExpiresAt: link.ExpiresAt}, err
		})
}

func (s *Server) routeOperator() {
	const tag = "Operator"
	handle(s, operation{id: "get-status", tag: tag, method: http.MethodGet, path: "/v1/status",
		summary: "Say what is stuck, and why"}, s.asOperator,
		func(c call[service.Operator, none, none]) (wire.Status, error) {
			status, err := c.as.Status(c)
			status.Problems = problemsOf(status)
			return status, err
		})
	handle(s, operation{id: "get-config", tag: tag, method: http.MethodGet, path: "/v1/config",
		summary: "Read the hub's settings"}, s.asOperator,
		func(c call[service.Operator, none, none]) (wire.Config, error) {
			return c.as.Config()
		})
	handle(s, operation{id: "list-tenants", tag: tag, method: http.MethodGet, path: "/v1/tenants",
		summary: "List the tenants that have endpoints"}, s.asOperator,
		func(c call[service.Operator, wire.Page, none]) (wire.List[wire.Tenant], error) {
			return c.as.Tenants(c, c.params)
		})
	handle(s, operation{id: "list-rejected-events", tag: tag, method: http.MethodGet, path: "/v1/rejected-events",
		summary: "List what was published over NATS and was no valid event"}, s.asOperator,
		func(c call[service.Operator, wire.Page, none]) (wire.List[wire.RejectedEvent], error) {
			return c.as.RejectedEvents(c, c.params)
		})
	handle(s, operation{id: "get-total-series", tag: tag, method: http.MethodGet, path: "/v1/series",
		summary: "Read all tenants' figures over time"}, s.asOperator,
		func(c call[service.Operator, wire.SeriesQuery, none]) (wire.Series, error) {
			return c.as.Series(c, c.params)
		})
}

// problemsOf words what needs attention. The result is never nil, so that it is [] in JSON.
func problemsOf(status wire.Status) []string {
	problems := []string{}
	for _, finding := range service.Findings(status) {
		finding.Hint = withRoute(finding.Hint, finding.See)
		problems = append(problems, finding.String())
	}
	return problems
}
