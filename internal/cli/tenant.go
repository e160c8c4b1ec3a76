package cli

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

// Tenant is the commands about tenants.
type Tenant struct {
	Connection
	List   tenantList   `cmd:"" aliases:"ls" help:"List the tenants that have endpoints."`
	Audit  tenantAudit  `cmd:"" help:"List who changed what, newest first: in one tenant, or everywhere."`
	Delete tenantDelete `cmd:"" aliases:"rm" help:"Delete a tenant's endpoints, queues, payloads, tokens and sessions. It cannot be undone."`
}

type tenantList struct{ PageFlags }

func (c *tenantList) Run(ctx context.Context, s *session) error {
	return listing[wire.Tenant]{"TENANT|ENDPOINTS", func(t wire.Tenant) []string { return []string{t.Name, number(t.Endpoints)} }}.
		page(ctx, s, client.Get(client.Path("tenants"), nil), c.PageFlags, "No tenant has an endpoint.")
}

type tenantAudit struct{ PageFlags }

func (c *tenantAudit) Run(ctx context.Context, s *session) error {
	r := client.Get(client.Path("audit"), url.Values{})
	if s.Tenant != "" {
		r.Path = s.path("audit")
	}
	return listing[wire.AuditEntry]{"AT|TENANT|WHO|ACTION|TARGET|DETAIL", func(e wire.AuditEntry) []string {
		who := joined(" ", string(e.Actor.Role), cmp.Or(brief(e.Actor.User, 40), only(e.Actor.TokenID != "admin", e.Actor.TokenID)), only(e.Actor.Portal, "(portal)"))
		return []string{when(e.At), e.Tenant, who, e.Action, brief(e.Target, 60), brief(e.Detail, 60)}
	}}.page(ctx, s, r, c.PageFlags, "Nothing has been changed.")
}

type tenantDelete struct {
	Name identifier `arg:"" help:"The tenant. It is never taken from --tenant or OUTRIDER_TENANT."`
	Wait bool       `env:"-" help:"Wait until its payloads are erased."`
}

func (c *tenantDelete) Run(ctx context.Context, s *session) error {
	s.Tenant = string(c.Name)
	job, raw, err := call[wire.Deletion](ctx, s, client.Request{Method: http.MethodDelete, Path: s.path()})
	for err == nil && c.Wait && job.State != "done" {
		if err = pause(ctx, 200*time.Millisecond); err == nil {
			job, raw, err = call[wire.Deletion](ctx, s, client.Get(s.path("deletion"), nil))
		}
	}
	switch {
	case err != nil:
		return err
	case s.json:
		s.raw(raw)
	case job.State == "done":
		s.line("Deleted %s, and erased %s.", job.Tenant, counted(job.Erased, "payload", "payloads"))
	default:
		s.line("Deleted %s. Its queues and payloads are being erased.", job.Tenant)
	}
	return s.err
}
