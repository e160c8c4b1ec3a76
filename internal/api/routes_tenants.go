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
}
