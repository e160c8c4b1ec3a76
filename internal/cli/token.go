package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

// Token is the commands about API tokens and portal links.
type Token struct {
	Connection
	Create     tokenCreate `cmd:"" help:"Create a token, and show it once."`
	List       tokenList   `cmd:"" aliases:"ls" help:"List tokens."`
	Revoke     tokenRevoke `cmd:"" aliases:"delete,rm" help:"End a token, and the portal links that it made."`
	PortalLink portalLink  `cmd:"" help:"Print a link that opens a tenant's portal."`
}

type tokenCreate struct {
	Role        string        `env:"-" required:"" placeholder:"ROLE" help:"admin, app, viewer, publisher, tenant or poller. The last two need --tenant, which also confines a viewer or a publisher."`
	Endpoint    string        `env:"-" aliases:"endpoint-id" placeholder:"ID" help:"The one endpoint that a poller pulls from."`
	Description string        `env:"-" placeholder:"TEXT" help:"Who or what uses it."`
	ExpiresIn   time.Duration `env:"-" placeholder:"DURATION" help:"Its life. Default: no end."`
	RateLimit   float64       `env:"-" placeholder:"N" help:"Most requests a second on each hub. Default: the hub's setting."`
}

func (c *tokenCreate) Run(ctx context.Context, s *session) error {
	in := wire.TokenInput{Role: wire.Role(c.Role), Tenant: s.Tenant, EndpointID: c.Endpoint, Description: c.Description, ExpiresIn: wire.Duration(c.ExpiresIn), RateLimit: c.RateLimit}
	if (strings.EqualFold(c.Role, string(wire.RoleAdmin)) || strings.EqualFold(c.Role, string(wire.RoleApp))) && !slices.Contains(s.typed, "tenant") {
		in.Tenant = "" // OUTRIDER_TENANT is there for the other commands
	}
	return show(ctx, s, client.JSON(http.MethodPost, client.Path("tokens"), in), func(t wire.Token) {
		s.field("id", t.ID)
		s.field("role", string(t.Role))
		s.field("tenant", cmp.Or(t.Tenant, "any"))
		s.field("endpoint", t.EndpointID)
		s.field("description", t.Description)
		s.field("rate limit", perSecond(t.RateLimit))
		s.field("expires", cmp.Or(whenExactly(t.ExpiresAt), "never"))
		s.field("token", t.Token)
		s.note("Keep the token now: it is not shown again.")
	})
}

type tokenList struct{ PageFlags }

func (c *tokenList) Run(ctx context.Context, s *session) error {
	return listing[wire.Token]{"ID|ROLE|TENANT|CREATED|EXPIRES|DESCRIPTION", func(t wire.Token) []string {
		return []string{t.ID, string(t.Role), cmp.Or(t.Tenant, "any"), when(t.CreatedAt), cmp.Or(when(t.ExpiresAt), "never"), brief(t.Description, 60)}
	}}.page(ctx, s, client.Get(client.Path("tokens"), nil), c.PageFlags, "No tokens but the admin's. Add one with: "+s.suggest("token create --role publisher"))
}

type tokenRevoke struct {
	ID identifier `arg:"" name:"id" help:"The token's id, which starts with tok_."`
}

func (c *tokenRevoke) Run(ctx context.Context, s *session) error {
	return s.remove(ctx, client.Path("tokens", string(c.ID)), fmt.Sprintf("Revoked %s.", c.ID))
}

type portalLink struct {
	ExpiresIn time.Duration `env:"-" placeholder:"DURATION" help:"Its life, up to 7d. Default: 15m."`
	Theme     string        `env:"-" placeholder:"light|dark" help:"Default: as the browser prefers."`
	ReadOnly  bool          `env:"-" help:"It can look, and change nothing."`
	ReturnURL string        `env:"-" name:"return-url" placeholder:"URL" help:"Where the portal leads back to."`
	User      string        `env:"-" placeholder:"NAME" help:"Who it is for, as the audit log is to name them."`
}

func (c *portalLink) Run(ctx context.Context, s tenantSession) error {
	r := client.JSON(http.MethodPost, s.path("portal-links"), wire.PortalLinkInput{
		ExpiresIn: wire.Duration(c.ExpiresIn), Theme: c.Theme, ReadOnly: c.ReadOnly, ReturnURL: c.ReturnURL, User: c.User,
	})
	return show(ctx, s.session, r, func(link wire.PortalLink) {
		s.line("%s", link.URL)
		s.note("It opens the tenant %s, and expires %s.", s.Tenant, whenExactly(link.ExpiresAt))
	})
}
