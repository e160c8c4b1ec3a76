package standards

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestSeveralHubs(t *testing.T) {
	t.Parallel()
	const public = "https://hooks.example.com"
	server := brokertest.Start(t)
	nats := []string{"--nats-url", server.URL()}
	hubArgs := slices.Concat(nats, rig.Loopback, []string{"--public-url", public})
	a := newScene(t, rig.StartHub(t, nil, "hub", hubArgs...))
	b := scene{t, rig.StartHub(t, nil, "hub", hubArgs...), a.tenant}
	master, err := registry.ParseSealKey(rig.MasterKey)
	if err != nil {
		t.Fatal(err)
	}

	// Both kinds of request wait for a dispatcher.
	owner := newScene(t, a.hub)
	byCallback, direct := rig.NewSubscriber(t, withhold), rig.NewSubscriber(t, withhold)
	first := a.hub.Endpoint(owner.tenant, byCallback.URL, verify)
	owner.waitReason(first, "no dispatcher")
	c := a.callback(a.publicTopic())
	var together sync.WaitGroup
	together.Add(2)
	c.Answer(func(w http.ResponseWriter, r *http.Request) {
		together.Done()
		together.Wait()
		echo(w, r)
	})
	a.same("accepted", []int{a.open("POST", "/websub", c.form("subscribe", "")).Status, b.open("POST", "/websub", c.form("subscribe", "")).Status}, []int{202, 202})
	// The edge's policy is narrower than the hubs'.
	rig.Start(t, slices.Concat([]string{"dispatcher", "--direct-egress", "--data-dir", t.TempDir(), "--region-key", master.ForRegion("default").Encode(),
		"--allow-http", "--allow-cidr", "127.0.0.1/32"}, nats)...).WaitReady()

	verifications := func(result string) float64 {
		name := `outrider_websub_verifications_total{result="` + result
		return a.hub.Metric(name) + b.hub.Metric(name)
	}
	testenv.Eventually(t, "both hubs to store the subscription", func() bool { return verifications("subscribed") == 2 })
	a.same("subscriptions", len(a.subscriptions()), 1)

	outside := outsideSubscriber(t)
	a.same("accepted", a.open("POST", "/websub", (&callback{topic: c.topic, url: outside.URL}).form("subscribe", "")).Status, 202)
	refused := a.hub.Endpoint(owner.tenant, outside.URL, verify)
	owner.waitReason(refused, "the OPTIONS request failed")
	testenv.Eventually(t, "the verification to fail", func() bool { return verifications("unconfirmed") == 1 })
	a.same("requests past the edge's policy", outside.Count(), 0)

	second := a.hub.Endpoint(owner.tenant, direct.URL, verify)
	owner.waitReason(second, "no WebHook-Allowed-Origin")
	address := strings.TrimPrefix(owner.offered(byCallback), public)
	a.hub.Stop()
	direct.Answer(allow("*", "*"))
	b.same("the callback on another hub", b.open("POST", address, "").Status, 200)
	b.hub.WaitState(first, "active")
	b.hub.WaitState(second, "active")
	b.same("deliveries", b.publish(nil), 1)
	c.content(1)

	// A subscriber that outlasts its retries stays, and is sent the next update. The API cannot
	// shorten a subscription's schedule.
	ep := b.endpointOf(b.subscriptions()[0])
	amend(t, server.Connect(), master, ep.ID, func(ep *model.Endpoint) { ep.RetrySchedule = []time.Duration{time.Millisecond} })
	c.Answer(rig.Status(500))
	b.hub.WaitDelivery(ep, b.hub.Send(b.tenant, nil), "dead")
	b.same("state", b.hub.Do(200, "GET", ep.Path, nil).String("state"), "active")
	c.Answer(echo)
	b.hub.WaitDelivery(ep, b.hub.Send(b.tenant, nil), "delivered")
}

func amend(t *testing.T, b *broker.Broker, master registry.SealKey, id string, change func(*model.Endpoint)) {
	reg, err := registry.New(b, registry.Config{Master: registry.Keyring{master}})
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- reg.Run(ctx) }()
	_, err = reg.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
		change(ep)
		return nil
	})
	stop()
	if err := errors.Join(err, <-stopped); err != nil {
		t.Fatal(err)
	}
}

// outsideSubscriber listens on a second loopback address.
func outsideSubscriber(t *testing.T) *counted {
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		testenv.Missing(t, "the loopback address 127.0.0.2", "sudo ifconfig lo0 alias 127.0.0.2")
	}
	c := &counted{URL: "http://" + listener.Addr().String()}
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { c.n.Add(1) })}}
	server.Start()
	t.Cleanup(server.Close)
	return c
}

type counted struct {
	URL string
	n   atomic.Int64
}

func (c *counted) Count() int { return int(c.n.Load()) }
