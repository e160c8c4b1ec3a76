package cluster

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// client is a plain NATS connection that keeps the server's refusals.
type client struct {
	*nats.Conn
	refusals serverLog
}

func connect(t testing.TB, via access, inbox string) *client {
	c := new(client)
	var err error
	c.Conn, err = nats.Connect(via.url, nats.UserInfo(via.user, password), nats.CustomInboxPrefix(inbox), nats.Timeout(testenv.Timeout),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { c.refusals.Warnf("%v", err) }))
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

func (c *client) refused(t testing.TB, subject string) {
	t.Helper()
	testenv.Eventually(t, subject+" to be refused", func() bool { return len(c.refusals.with(fmt.Sprintf("%q", subject))) > 0 })
}

// reads are the requests by which a dispatcher reads an endpoint, its lane, its queue and its region's state.
func reads(api, region, endpoint string) map[string]string {
	queue := string(brokertest.QueuesStream(model.Queue{Region: region, Shard: model.ShardFor(endpoint)}))
	return map[string]string{
		api + "STREAM.MSG.GET.OUTRIDER_ENDPOINTS_" + region: `{"last_by_subj":"outrider.region.` + region + `.endpoints.` + endpoint + `"}`,
		api + "STREAM.INFO.OUTRIDER_LANES_" + region:        "",
		api + "STREAM.MSG.GET.OUTRIDER_LANES_" + region:     `{"seq":1}`,
		api + "STREAM.INFO.OUTRIDER_RESULTS_" + region:      "",
		api + "STREAM.INFO." + queue:                        "",
		api + "STREAM.MSG.GET.OUTRIDER_STATE_" + region:     `{"last_by_subj":"outrider.region.` + region + `.state.seal"}`,
	}
}

func TestRegionCredentialsAreRefusedOnAnotherRegion(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.refusalsWanted = true
	hub := c.hub()
	own := newFlow(t, hub, "in-eu", 1, nil, rig.Object{"region": "eu"})
	other := newFlow(t, hub, "in-us", 1, nil, rig.Object{"region": "us", "ordered": true})
	for region, f := range map[string]*flow{"eu": own, "us": other} {
		f.send(hub, 1)
		testenv.Eventually(t, "the event to be queued", func() bool { return regionStatus(hub, region).Int("backlog") == 1 })
	}
	queue := model.Queue{Region: "us", Shard: model.ShardFor(other.ep.ID)}
	forbidden := func(api string) map[string]string {
		requests := reads(api, "us", other.ep.ID)
		for _, subject := range []string{
			api + "CONSUMER.CREATE." + string(brokertest.QueuesStream(queue)) + ".c", api + "CONSUMER.MSG.NEXT." + string(brokertest.QueuesStream(queue)) + ".c",
			api + "STREAM.MSG.GET." + string(brokertest.QueuesStream(queue)),
			api + "STREAM.MSG.DELETE." + string(brokertest.QueuesStream(queue)), api + "STREAM.PURGE." + string(brokertest.QueuesStream(queue)),
			api + "STREAM.MSG.GET.OUTRIDER_EVENTS", api + "STREAM.MSG.GET.OUTRIDER_DEAD", api + "DIRECT.GET.OUTRIDER_REGISTRY",
			api + "CONSUMER.CREATE.OUTRIDER_REGISTRY.c", api + "STREAM.NAMES",
			api + "CONSUMER.CREATE.OUTRIDER_LANES_us.c", api + "CONSUMER.CREATE.OUTRIDER_ENDPOINTS_us.c", api + "DIRECT.GET.OUTRIDER_LANES_us",
			fmt.Sprintf("outrider.region.us.own.%d.%s", queue.Lane(), other.ep.ID), "outrider.region.us.attempts",
			"outrider.region.us.lane.w.0", "outrider.region.us.results.outcomes", "outrider.region.us.moved.0.w",
			// Only the hub writes these, even in the edge's own region.
			"outrider.region.eu.lane.w.0", "outrider.region.eu.endpoints." + own.ep.ID, "outrider.region.eu.attempts",
			api + "STREAM.PURGE.OUTRIDER_LANES_eu", api + "STREAM.PURGE.OUTRIDER_RESULTS_eu",
			"outrider.registry.endpoint.us." + other.ep.ID, "outrider.accepted", "outrider.events.in-us",
		} {
			requests[subject] = ""
		}
		return requests
	}
	answered := func(nc *client, api, region, endpoint string) {
		t.Helper()
		for subject, body := range reads(api, region, endpoint) {
			testenv.Eventually(t, "an answer on "+subject, func() bool {
				m, err := nc.Request(subject, []byte(body), time.Second)
				return err == nil && len(m.Data) > 0 && !strings.Contains(string(m.Data), `"error"`)
			})
		}
	}
	watched := []string{">", "outrider.accepted", "outrider.region.us.>", "_INBOX.>", broker.InboxRoot + ".>", broker.RegionInbox("us") + ".>"}

	// The same requests are answered for those who may make them.
	answered(connect(t, c.direct("us"), broker.RegionInbox("us")), "$JS.API.", "us", other.ep.ID)

	direct := connect(t, c.direct("eu"), broker.RegionInbox("eu"))
	answered(direct, "$JS.API.", "eu", own.ep.ID)
	for subject, body := range forbidden("$JS.API.") {
		check(t, direct.PublishRequest(subject, direct.NewInbox(), []byte(body)))
		direct.refused(t, subject)
	}
	for _, subject := range watched {
		_, err := direct.SubscribeSync(subject)
		check(t, err)
		direct.refused(t, subject)
	}

	// A leaf node refuses in silence.
	const api = "$JS." + domain + ".API."
	leaf := c.leaf("eu")
	behind, listener := connect(t, leaf, broker.RegionInbox("eu")), connect(t, leaf, broker.RegionInbox("eu"))
	answered(behind, api, "eu", own.ep.ID)
	var wg sync.WaitGroup
	for subject, body := range forbidden(api) {
		wg.Go(func() {
			if m, err := behind.Request(subject, []byte(body), time.Second); err == nil {
				t.Errorf("through a leaf node, %s was answered: %s", subject, m.Data)
			} else if !errors.Is(err, nats.ErrTimeout) && !errors.Is(err, nats.ErrNoResponders) {
				t.Errorf("%s: %v", subject, err)
			}
		})
	}
	wg.Wait()
	var heard serverLog
	for _, subject := range append(watched, "outrider.region.eu.freed") {
		_, err := listener.Subscribe(subject, func(m *nats.Msg) { heard.Warnf("%s", m.Subject) })
		check(t, err)
	}
	c.dispatcher("us", c.direct("us"))
	other.send(hub, 5)
	other.arrivedOnce(hub)
	neighbour := connect(t, c.direct("hub"), "_INBOX")
	testenv.Eventually(t, "the edge to hear its own region", func() bool {
		check(t, neighbour.Publish("outrider.region.eu.freed", nil))
		return len(heard.with("outrider.region.eu.freed")) > 0
	})
	for _, subject := range heard.with("") {
		if subject != "outrider.region.eu.freed" && !strings.HasPrefix(subject, "$SYS.") {
			t.Errorf("through a leaf node, eu heard %s", subject)
		}
	}
}

func TestEveryPartWorksWithinItsPermissions(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB) *cluster{"one account": newCluster, "accounts apart": newClusterApart} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			useEveryPart(t, start(t))
		})
	}
}

func useEveryPart(t *testing.T, c *cluster) {
	hub := c.hub()
	c.dispatcher("eu", c.leaf("eu"))
	c.dispatcher("us", c.direct("us"))
	hub.Do(http.StatusOK, http.MethodGet, "/v1/event-types", nil)
	var subs []*rig.Subscriber
	for _, region := range []string{"eu", "us"} {
		// A failure, a dead letter, its alert, its replay and a ping use all that a dispatcher may do.
		sub := rig.NewSubscriber(t, rig.Status(http.StatusInternalServerError))
		ep := hub.Endpoint("in-"+region, sub.URL, rig.Object{"region": region, "retry_schedule": []string{"50ms"}})
		id := hub.Send(ep.Tenant, rig.Object{"data": rig.Object{"text": strings.Repeat("x", 1000_000)}})
		hub.WaitDelivery(ep, id, "dead")
		sub.Answer(nil)
		if ping := hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/ping", nil); ping.Int("status_code") != http.StatusOK {
			t.Errorf("ping from %s: %v", region, ping)
		}
		hub.Do(http.StatusAccepted, http.MethodPost, ep.Path+"/replay", rig.Object{"status": "dead"})
		hub.WaitDelivery(ep, id, "delivered")
		subs = append(subs, rig.NewSubscriber(t, nil))
		hub.Endpoint("acme", subs[len(subs)-1].URL, rig.Object{"region": region})
	}
	testenv.Eventually(t, "each edge's alert", func() bool {
		return len(hub.List(rig.T("_system")+"/events?type=outrider.delivery.dead")) == 2
	})

	for i, via := range []access{c.direct("relay"), c.leaf("relay")} {
		path := filepath.Join(t.TempDir(), "shop.db")
		run(t, "outbox", "init", "--outbox", "sqlite:"+path)
		db, err := sql.Open("sqlite", path)
		check(t, err)
		first := fmt.Sprint("first", i)
		second := fmt.Sprint("second", i)
		_, err = db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data)
			VALUES ('acme', 'order.paid', ?, '1'), ('acme', 'order.paid', ?, '2'), ('acme', 'order.paid', 'invalid', '{')`, first, second)
		check(t, errors.Join(err, db.Close()))
		hub.Expect("acme", first, second)
		rig.Start(t, append([]string{"relay", "--outbox", "sqlite:" + path}, via.flags()...)...).WaitReady()
	}
	testenv.Eventually(t, "each relay's report and alert", func() bool {
		return len(hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil).List("outboxes")) == 2 &&
			len(hub.List(rig.T("_system")+"/events?type=outrider.outbox.rejected")) == 2
	})

	// A producer has the client's default inbox, and must hear nothing there but its own answers.
	var overheard serverLog
	for _, via := range []access{c.direct("shop"), c.leaf("shop")} {
		nc := connect(t, via, "_INBOX")
		_, err := nc.Subscribe("_INBOX.>", func(m *nats.Msg) {
			if len(m.Data) > 0 && !strings.Contains(string(m.Data), `"stream":"OUTRIDER_INBOX"`) {
				overheard.Warnf("%s", m.Subject)
			}
		})
		check(t, err)
		js, err := jetstream.New(nc.Conn)
		check(t, err)
		event := hub.Event(nil)
		body, err := json.Marshal(event)
		check(t, err)
		testenv.Eventually(t, "the producer's event to be stored", func() bool {
			_, err := js.Publish(context.Background(), "outrider.events.acme", body)
			return err == nil
		})
		hub.Expect("acme", event.String("id"))
	}
	for _, sub := range subs {
		sub.Wait(6)
	}
	if junk := hub.Metric("outrider_region_junk_total"); junk > 0 {
		t.Errorf("%v records of honest dispatchers were set aside", junk)
	}
	if subjects := overheard.with(""); len(subjects) > 0 {
		t.Errorf("a producer heard what was meant for a hub, on %s", subjects[0])
	}
}

func TestPermissionsCommand(t *testing.T) {
	t.Parallel()
	var lists struct{ Publish, Subscribe []string }
	check(t, json.Unmarshal([]byte(run(t, "permissions", "producer", "a", "b.c", "--inbox", "_INBOX_shop", "--json")), &lists))
	if !slices.Equal(lists.Publish, []string{"outrider.events.a", "outrider.events.b.c"}) || !slices.Equal(lists.Subscribe, []string{"_INBOX_shop.>"}) {
		t.Errorf("got %v", lists)
	}
	// Each of these would grant more than was meant.
	for args, want := range map[string]string{
		"region *": "lower-case", "producer >": "tenant", "producer a..b": "over HTTP", "relay --nats-domain *": "--nats-domain",
		"producer --inbox outrider": "--inbox", "producer --inbox " + broker.RegionInbox("eu"): "--inbox",
	} {
		if out, code := rig.Run(t, strings.Fields("permissions "+args)...); code != 2 || !strings.Contains(out, want) {
			t.Errorf("permissions %s: exit %d: %s", args, code, out)
		}
	}
}
