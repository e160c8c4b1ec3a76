package api

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

func (s *Server) routeTenants() {
	const tag = "Tenants"
	handle(s, operation{id: "get-tenant", tag: tag, method: http.MethodGet, path: tenantPath,
		summary: "Read a tenant's name, metadata and limits"}, s.asTenant,
		func(c call[service.Tenant, none, none]) (wire.TenantSettings, error) {
			return c.as.Settings(c)
		})
	handle(s, operation{id: "put-tenant", tag: tag, method: http.MethodPut, path: tenantPath,
		summary: "Replace a tenant's name, metadata and limits"}, s.asOperator,
		func(c call[service.Operator, none, wire.TenantInput]) (wire.TenantSettings, error) {
			return c.as.PutTenant(c, c.r.PathValue("tenant"), c.body)
		})
	handle(s, operation{id: "delete-tenant", tag: tag, method: http.MethodDelete, path: tenantPath,
		summary: "Delete a tenant's endpoints, queues, payloads, tokens and sessions", status: http.StatusAccepted}, s.asOperator,
		func(c call[service.Operator, none, none]) (wire.Deletion, error) {
			return c.as.DeleteTenant(c, c.r.PathValue("tenant"))
		})
	handle(s, operation{id: "get-deletion", tag: tag, method: http.MethodGet, path: tenantPath + "/deletion",
		summary: "Read the progress of a tenant's deletion"}, s.asOperator,
		func(c call[service.Operator, none, none]) (wire.Deletion, error) {
			return c.as.Deletion(c, c.r.PathValue("tenant"))
		})
	handle(s, operation{id: "list-changes", tag: tag, method: http.MethodGet, path: tenantPath + "/audit",
		summary: "List who changed what"}, s.asTenant,
		func(c call[service.Tenant, wire.Page, none]) (wire.List[wire.AuditEntry], error) {
			return c.as.Audit(c, c.params)
		})
	handle(s, operation{id: "list-contacts", tag: tag, method: http.MethodGet, path: tenantPath + "/contacts",
		summary: "List the addresses that are told when an endpoint fails"}, s.asTenant,
		func(c call[service.Tenant, none, none]) (wire.List[wire.Contact], error) {
			return c.as.Contacts().List(c)
		})
	handle(s, operation{id: "add-contact", tag: tag, method: http.MethodPost, path: tenantPath + "/contacts",
		summary: "Ask an address to confirm that it wants those notices", status: http.StatusCreated}, s.asTenant,
		func(c call[service.Tenant, none, wire.ContactInput]) (wire.Contact, error) {
			return c.as.Contacts().Add(c, c.body)
		})
	handle(s, operation{id: "delete-contact", tag: tag, method: http.MethodDelete, path: tenantPath + "/contacts/{id}",
		summary: "Remove an address", status: http.StatusNoContent}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (none, error) {
			return none{}, c.as.Contacts().Remove(c, c.params.ID)
		})
}
