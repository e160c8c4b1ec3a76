package demo

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

const (
	// liveGap is the least time between two live orders. With it the slow subscriber keeps up.
	liveGap  = 400 * time.Millisecond
	linkLife = 7 * 24 * time.Hour
)

// keep adds more subscribers, says where the portal is, and places orders until ctx ends.
func (s *stage) keep(ctx context.Context, cfg Config, out io.Writer) error {
	for _, c := range extras {
		if err := s.subscribe(ctx, c); err != nil {
			return err
		}
	}
	link, _, err := client.Call[wire.PortalLink](ctx, s.server.api,
		client.JSON(http.MethodPost, client.Path("tenants", tenant, "portal-links"), wire.PortalLinkInput{ExpiresIn: wire.Duration(linkLife)}))
	if err != nil {
		return fmt.Errorf("make a portal link: %w", err)
	}
	fmt.Fprintf(out, `
The shop stays open, and some deliveries fail. Ctrl-C stops and removes it all.

The portal, as the tenant %[1]s sees it (the link lasts %[2]s):
  %[3]s
The operator's side:
  %[4]s/portal/operator
  admin token: %[5]s
From another terminal:
  export OUTRIDER_URL=%[4]s OUTRIDER_TENANT=%[1]s OUTRIDER_TOKEN=%[5]s
  %[6]s status
  %[6]s delivery list --status dead
`, tenant, wire.Duration(linkLife), link.URL, s.server.url, s.server.token, shellWord(cfg.Executable))

	// The first live orders are refunds, so that the help desk is suspended from the start.
	const refunds = 3
	for number, eventType, to := firstOrder+orderCount, orderRefunded, tenant; ; number++ {
		if _, err := s.shop.place(ctx, to, eventType, number, false); err != nil {
			return err
		}
		eventType, to = orderPaid, tenant
		switch chance := rand.N(100); {
		case chance < 3, number < firstOrder+orderCount+refunds-1:
			eventType = orderRefunded
		case chance < 30:
			eventType = orderShipped
		case chance < 50:
			to = otherTenant
		}
		select {
		case <-time.After(liveGap + rand.N(liveGap)):
		case <-s.server.exited:
			return s.server.failure(ctx)
		case <-ctx.Done():
			return nil
		}
	}
}

// shellWord quotes a path if a shell would take it apart.
func shellWord(path string) string {
	if !strings.ContainsAny(path, " \t'\"$&;()<>|*?`") {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}
