package e2e

import (
	"context"
	"database/sql"
	"log/slog"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/dispatcher"
	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/relay"
)

func TestAProgramRunsARelayAndADispatcherOfItsOwn(t *testing.T) {
	t.Parallel()
	address, path := rig.FreeAddr(t), filepath.Join(t.TempDir(), "shop.db")
	hub, sub := rig.Serve(t, "--nats-listen", address, "--nats-password", "password-for-tests"), rig.NewSubscriber(t, nil)
	ep := hub.Endpoint("acme", sub.URL, rig.Object{"region": "eu"})
	initOutbox(t, "sqlite:"+path)
	db, err := sql.Open("sqlite", path)
	check(t, err)
	_, err = db.Exec(insertRow)
	check(t, err)
	check(t, db.Close())
	key, _ := rig.Run(t, "region-key", "eu", "--master-key", rig.MasterKey)

	nc, err := nats.Connect(address, nats.UserInfo("outrider", "password-for-tests"))
	check(t, err)
	defer nc.Close()
	quiet := slog.New(slog.DiscardHandler)
	r, err := relay.Connect(nc, relay.Config{Outbox: relay.Outbox{URL: "sqlite:" + path}, Log: quiet})
	check(t, err)
	policy, err := egress.NewPolicy(egress.PolicyConfig{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, AllowHTTP: true})
	check(t, err)
	dialer, err := egress.NewDialer(policy, egress.DialerConfig{})
	check(t, err)
	d, err := dispatcher.Connect(nc, strings.TrimSpace(key), dispatcher.Config{Region: "eu", Policy: policy, Dialer: dialer, Log: quiet})
	check(t, err)

	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for _, run := range []func(context.Context) error{r.Run, d.Run} {
		running.Go(func() {
			if err := run(ctx); err != nil {
				t.Error(err)
			}
		})
	}
	verified(t, ep.Secret, sub.Wait(1)[0])
}
