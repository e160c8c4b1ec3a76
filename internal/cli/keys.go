package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

type endpointKeys struct {
	EndpointArg
	PageFlags
}

func (c *endpointKeys) Run(ctx context.Context, s tenantSession) error {
	return listing[wire.Key]{"ID|SIGNING|CREATED|EXPIRES|PUBLIC KEY", func(k wire.Key) []string {
		return []string{k.ID, cmp.Or(only(k.Signing, "yes"), "no"), when(k.CreatedAt), cmp.Or(when(k.ExpiresAt), "never"), k.PublicKey}
	}}.page(ctx, s.session, client.Get(c.path(s, "keys"), nil), c.PageFlags, "No keys.")
}

type endpointRotate struct {
	EndpointArg
	Overlap   *time.Duration `env:"-" placeholder:"DURATION" help:"How long the older keys go on signing. Default: 24h."`
	Secret    string         `env:"-" secret:"" placeholder:"SECRET" help:"The new secret. Default: a random one, shown once."`
	ExpiresIn time.Duration  `env:"-" placeholder:"DURATION" help:"The new key's life. Default: no end."`
}

func (c *endpointRotate) Run(ctx context.Context, s tenantSession) error {
	in := wire.KeyInput{Overlap: given((*wire.Duration)(c.Overlap)), Secret: c.Secret, ExpiresIn: wire.Duration(c.ExpiresIn)}
	return show(ctx, s.session, client.JSON(http.MethodPost, c.path(s, "keys"), in), func(k wire.Key) {
		s.field("key", k.ID)
		s.field("expires", whenExactly(k.ExpiresAt))
		s.field("public key", k.PublicKey)
		s.showSecret(k.Secret, k.Warnings)
	})
}

type endpointRetire struct {
	EndpointArg
	Key identifier `arg:"" help:"The key's id."`
}

func (c *endpointRetire) Run(ctx context.Context, s tenantSession) error {
	return s.remove(ctx, c.path(s, "keys", string(c.Key)), fmt.Sprintf("Retired %s.", c.Key))
}
