package cluster

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type jwtAccount struct {
	key nkeys.KeyPair
	*jwt.AccountClaims
}

func newJWTAccount(streams bool) jwtAccount {
	key := must(nkeys.CreateAccount())
	a := jwtAccount{key, jwt.NewAccountClaims(must(key.PublicKey()))}
	if streams {
		a.Limits.JetStreamLimits = jwt.JetStreamLimits{DiskStorage: 256 << 20, MemoryStorage: 1 << 20, Streams: -1, Consumer: -1}
	}
	return a
}

// credentials writes a user's file, with what `outrider permissions` gives for args.
func (a jwtAccount) credentials(c *cluster, file string, args ...string) string {
	key := must(nkeys.CreateUser())
	user := jwt.NewUserClaims(must(key.PublicKey()))
	if len(args) > 0 {
		var lists struct{ Publish, Subscribe []string }
		check(c.t, json.Unmarshal([]byte(output(c.t, append([]string{"permissions", "--json"}, args...)...)), &lists))
		user.Pub.Allow, user.Sub.Allow = lists.Publish, lists.Subscribe
	}
	return c.write(file, string(must(jwt.FormatUserConfig(must(user.Encode(a.key)), must(key.Seed())))))
}

func TestAccountsWorkWithJWTs(t *testing.T) {
	t.Parallel()
	c := &cluster{t: t, dir: t.TempDir(), running: map[string]*server.Server{}}
	system, own, region, relays := newJWTAccount(false), newJWTAccount(true), newJWTAccount(true), newJWTAccount(false)
	var services []broker.Service
	check(t, json.Unmarshal([]byte(run(t, "permissions", "imports", "relay", "--json")), &services))
	for _, s := range services {
		subject := jwt.Subject(s.Subject)
		own.Exports.Add(&jwt.Export{Subject: subject, Type: jwt.Service, TokenReq: true})
		grant := jwt.NewActivationClaims(relays.Subject)
		grant.ImportSubject, grant.ImportType = subject, jwt.Service
		relays.Imports.Add(&jwt.Import{Subject: subject, Type: jwt.Service, Account: own.Subject, Token: must(grant.Encode(own.key))})
	}
	operator := must(nkeys.CreateOperator())
	preload := ""
	for _, a := range []jwtAccount{system, own, region, relays} {
		preload += fmt.Sprintf("%s: %q\n", a.Subject, must(a.Encode(operator)))
	}
	url := c.start("nats", fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload {\n%s}\nmax_control_line: 16KB\njetstream { store_dir: %q }",
		must(jwt.NewOperatorClaims(must(operator.PublicKey())).Encode(operator)), system.Subject, preload, filepath.Join(c.dir, "store"))).ClientURL()

	hub := rig.StartHub(t, nil, "hub", append([]string{"--nats-url", url, "--nats-creds", own.credentials(c, "hub.creds")}, rig.Loopback...)...)
	region.credentials(c, "hub.creds.region-eu") // added while the hub runs
	c.dispatcher("eu", access{url: url}, "--nats-creds", region.credentials(c, "eu.creds", "region", "eu"))
	sub := rig.NewSubscriber(t, nil)
	hub.Endpoint("acme", sub.URL, rig.Object{"region": "eu"})

	path := filepath.Join(t.TempDir(), "shop.db")
	run(t, "outbox", "init", "--outbox", "sqlite:"+path)
	db := must(sql.Open("sqlite", path))
	_, err := db.Exec("INSERT INTO outrider_outbox (tenant, type, data) VALUES ('acme', 'order.paid', '0')" + strings.Repeat(", ('acme', 'order.paid', '1')", 49))
	check(t, errors.Join(err, db.Close()))
	rig.Start(t, "relay", "--outbox", "sqlite:"+path, "--nats-url", url, "--nats-creds", relays.credentials(c, "relay.creds", "relay"))
	sub.Wait(50)
	if regionStatus(hub, "eu")["own_account"] != true {
		t.Error("the region is in the hub's account")
	}
}
