package portal

import (
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const entriesPerPage = 50

func showTenantAudit(v *visit, tenant service.Tenant) error {
	list, err := tenant.Audit(v.ctx, v.page(entriesPerPage))
	if err != nil {
		return err
	}
	return renderAudit(v, list)
}

func showAudit(v *visit, operator service.Operator) error {
	list, err := operator.Audit(v.ctx, v.query("tenant"), v.page(entriesPerPage))
	if err != nil {
		return err
	}
	return renderAudit(v, list)
}

func renderAudit(v *visit, list wire.List[wire.AuditEntry]) error {
	v.Title = "Audit log"
	v.Tab = "audit"
	return render(v, "audit", struct {
		Entries []wire.AuditEntry
		Pager   pager
	}{list.Items, v.pager(list.NextCursor)})
}

// action turns endpoint.updated into "Endpoint updated".
func action(name string) string {
	return strings.TrimSuffix(sentence(strings.NewReplacer(".", " ", "_", " ").Replace(name)), ".")
}

func who(a wire.Actor) string {
	switch {
	case a.User != "":
		return a.User + ", in the portal"
	case a.Portal && a.Role == wire.RoleAdmin:
		return "An operator, in the portal"
	case a.Portal:
		return "Someone in the portal"
	case a.TokenID == "admin":
		return "The admin token"
	}
	return "The " + string(a.Role) + " token " + a.TokenID
}
