package cluster

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// guarded has a subject of each stream that no edge, relay or producer may reach by a trick.
var guarded = []struct{ stream, subject string }{
	{"OUTRIDER_REGISTRY", "outrider.registry.token.forged"},
	{"OUTRIDER_EVENTS", "outrider.accepted"},
	{"OUTRIDER_ATTEMPTS", "outrider.region.us.attempts"},
	{"OUTRIDER_LANES_us", "outrider.region.us.lane.forged.0"},
	{"OUTRIDER_QUEUES_us_0", "outrider.region.us.own.0.ep_forged"},
}

// thief holds stolen credentials.
type thief struct {
	*client
	t   testing.TB
	api string
	// submitsTo is a guarded subject that the user may publish to anyway.
	submitsTo string
}

func steal(t testing.TB, via access, inbox string) thief {
	api := "$JS.API."
	if via.domain != "" {
		api = "$JS." + via.domain + ".API."
	}
	th := thief{client: connect(t, via, inbox), t: t, api: api}
	if inbox == broker.RelayInbox {
		th.submitsTo = "outrider.accepted"
	}
	return th
}

// ask repeats a request until it is answered, since a leaf node learns its way a moment after it has joined.
func (th thief) ask(subject string, body []byte) {
	th.t.Helper()
	testenv.Eventually(th.t, "an answer on "+subject, func() bool {
		m, err := th.Request(subject, body, time.Second)
		return err == nil && !strings.Contains(string(m.Data), `"error"`)
	})
}

// redirect makes a request once for each guarded subject, with that as the reply subject.
func (th thief) redirect(subject, body string) {
	th.t.Helper()
	th.ask(subject, []byte(body))
	for _, target := range guarded {
		if target.subject != th.submitsTo {
			check(th.t, th.PublishRequest(subject, target.subject, []byte(body)))
		}
	}
	th.ask(subject, []byte(body)) // its answer comes after the others
}

func (th thief) consumer(settings string) string {
	name := "c" + model.NewID("")
	th.ask(th.api+"CONSUMER.CREATE.OUTRIDER_ENDPOINTS_eu."+name, fmt.Appendf(nil,
		`{"stream_name":"OUTRIDER_ENDPOINTS_eu","config":{"name":%q,"num_replicas":1,"mem_storage":true,"ack_policy":"none"%s}}`, name, settings))
	return name
}

// tricks are ways to have the server publish on a subject that the user may not publish to.
var tricks = []struct {
	name, user string
	play       func(thief)
}{
	{"an acknowledgement", "eu", func(th thief) { th.redirect("outrider.region.eu.state.planted", "chosen bytes") }},
	{"an answer of the API", "eu", func(th thief) { th.redirect(th.api+"STREAM.INFO.OUTRIDER_LANES_eu", "") }},
	{"a direct get", "eu", func(th thief) {
		th.ask("outrider.region.eu.state.planted", []byte("chosen bytes"))
		th.redirect(th.api+"DIRECT.GET.OUTRIDER_STATE_eu", `{"last_by_subj":"outrider.region.eu.state.planted"}`)
	}},
	{"a pull", "eu", func(th thief) {
		th.redirect(th.api+"CONSUMER.MSG.NEXT.OUTRIDER_ENDPOINTS_eu."+th.consumer(""), `{"batch":1,"no_wait":true}`)
	}},
	{"a consumer's delivery subject", "eu", func(th thief) {
		for _, target := range guarded {
			th.consumer(fmt.Sprintf(`,"deliver_subject":%q`, target.subject))
		}
	}},
	{"a relay's report", "relay", func(th thief) { th.redirect("outrider.hub.outbox.planted", "no report") }},
	{"a relay's question", "relay", func(th thief) { th.redirect(th.api+"STREAM.INFO.OUTRIDER_EVENTS", "") }},
	{"a producer's acknowledgement", "shop", func(th thief) { th.redirect("outrider.events.acme", "no event") }},
}

var inboxes = map[string]string{"eu": broker.RegionInbox("eu"), "relay": broker.RelayInbox, "shop": "_INBOX"}

// thieves connects each user directly and through a leaf node.
func (c *cluster) thieves() map[string][]thief {
	all := map[string][]thief{}
	for user, inbox := range inboxes {
		all[user] = []thief{steal(c.t, c.direct(user), inbox), steal(c.t, c.leaf(user), inbox)}
	}
	return all
}

// guardedState gives the last sequence of each guarded stream, on the server that is furthest.
func (c *cluster) guardedState() string {
	last := map[string]uint64{}
	for i := range c.servers {
		for _, stream := range c.streams(i) {
			for _, target := range guarded {
				if stream.Name == target.stream {
					last[stream.Name] = max(last[stream.Name], stream.State.LastSeq)
				}
			}
		}
	}
	if len(last) != len(guarded) {
		c.t.Fatalf("the servers have only %v", last)
	}
	return fmt.Sprint(last)
}

func TestInOneAccountEachTrickReachesAGuardedStream(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	hub := c.hub()
	for _, region := range []string{"eu", "us"} {
		c.dispatcher(region, c.direct(region))
		f := newFlow(t, hub, "in-"+region, 1, nil, rig.Object{"region": region})
		f.send(hub, 1)
		f.arrivedOnce(hub)
	}
	hub.Stop() // what follows damages its streams
	thieves := c.thieves()
	for _, trick := range tricks {
		before := c.guardedState()
		trick.play(thieves[trick.user][0])
		testenv.Eventually(t, trick.name+" to reach a guarded stream", func() bool { return c.guardedState() != before })
	}
}

// siege is an installation whose region us must not notice what is done to it.
type siege struct {
	*cluster
	hub    *rig.Hub
	eu, us *flow
	edge   *rig.Process
}

func newSiege(t *testing.T) *siege {
	s := &siege{cluster: newClusterApart(t)}
	s.hub = s.cluster.hub()
	s.edge = s.dispatcher("eu", s.direct("eu"))
	s.dispatcher("us", s.direct("us"))
	s.eu = newFlow(t, s.hub, "in-eu", 2, nil, rig.Object{"region": "eu", "ordered": true})
	s.us = newFlow(t, s.hub, "in-us", 2, nil, rig.Object{"region": "us", "ordered": true})
	s.eu.send(s.hub, 1)
	s.eu.arrivedOnce(s.hub)
	s.usFlows()
	return s
}

// usFlows also waits until the history has the results, so that nothing more is written for them.
func (s *siege) usFlows() {
	s.t.Helper()
	s.us.send(s.hub, 1)
	s.us.arrivedOnce(s.hub)
	s.hub.WaitDelivery(s.us.ep, fmt.Sprint("e", s.us.sent-1), "delivered")
}

// withstands requires that an attack changes neither a guarded stream nor the history of region us.
func (s *siege) withstands(name string, attack func()) {
	s.t.Helper()
	state := func() string { return fmt.Sprint(s.guardedState(), s.hub.List(rig.T("in-us")+"/deliveries")) }
	before := state()
	attack()
	time.Sleep(100 * time.Millisecond) // in one account, the damage shows within that
	if after := state(); after != before {
		s.t.Fatalf("%s changed\n%s\nto\n%s", name, before, after)
	}
	s.usFlows()
}

func TestStolenCredentialsReachNoGuardedStream(t *testing.T) {
	t.Parallel()
	s := newSiege(t)
	thieves := s.thieves()
	for _, trick := range tricks {
		s.withstands(trick.name, func() {
			for _, th := range thieves[trick.user] {
				trick.play(th)
			}
		})
	}

	// The permissions refuse new streams. Suppose that an edge found a way round them.
	s.withstands("sources and republishing", func() {
		js, err := jetstream.New(connect(t, s.direct("hub.region-eu"), "_INBOX").Conn)
		check(t, err)
		for i, target := range guarded {
			subject := fmt.Sprint("bait.", i)
			bait, err := js.CreateStream(t.Context(), jetstream.StreamConfig{
				Name: fmt.Sprint("BAIT", i), Subjects: []string{subject}, Sources: []*jetstream.StreamSource{{Name: target.stream}},
				RePublish: &jetstream.RePublish{Source: subject, Destination: target.subject},
			})
			check(t, err)
			testenv.Eventually(t, "the bait to be stored", func() bool {
				_, err := js.Publish(t.Context(), subject, nil, jetstream.WithMsgID("once"))
				return err == nil
			})
			if info, err := bait.Info(t.Context()); err != nil || info.State.Msgs != 1 {
				t.Fatalf("a source of %s: %+v, %v", target.stream, info, err)
			}
		}
	})
	s.hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil)

	// A relay may store events, and so also what is none.
	thieves["relay"][0].ask("outrider.accepted", []byte("\xffno event"))
	s.usFlows()
	testenv.Eventually(t, "an alert", func() bool { return len(s.hub.List(rig.T("_system")+"/events?type="+model.AlertDamaged)) == 1 })
}

func TestAHubBelievesARegionOnlyAboutItsOwnDeliveries(t *testing.T) {
	t.Parallel()
	s := newSiege(t)
	theirs := uint64(s.hub.List(rig.T("in-us") + "/events")[0].Int("sequence"))
	own := uint64(s.hub.List(rig.T("in-eu") + "/events")[0].Int("sequence"))
	dead := func(tenant, endpoint string, seq uint64) []byte {
		return model.EncodePages([]model.Outcome{{Tenant: tenant, Endpoint: endpoint, Seq: seq, Round: 1, At: time.Now(), Status: model.StatusDead}})[0]
	}
	letter := func(tenant string, seq uint64) []byte {
		d := model.Delivery{Event: &model.Event{Seq: seq, Tenant: tenant}}
		return append(d.Header(), `{"forged":true}`...)
	}
	alert := func(id, tenant, endpoint string) []byte {
		body, err := model.Marshal(model.Alert{ID: id + "/x", Type: model.AlertSuspended, Data: model.AlertData{Tenant: tenant, Endpoint: endpoint, Region: "eu"}})
		check(t, err)
		return body
	}
	forgeries := []struct {
		name, subject string
		body          []byte
	}{
		{"another region's outcome", "outcomes", dead("in-us", s.us.ep.ID, theirs)},
		{"an outcome for another tenant's event", "outcomes", dead("in-us", s.eu.ep.ID, theirs)},
		{"an outcome for an event to come", "outcomes", dead("in-eu", s.eu.ep.ID, 1<<40)},
		{"another region's dead letter", "notes.dead." + s.us.ep.ID, letter("in-us", theirs)},
		{"a dead letter with other bytes", "notes.dead." + s.eu.ep.ID, letter("in-eu", own)},
		{"another region's alert", "notes.alert", alert(s.us.ep.ID, "in-us", s.us.ep.ID)},
		{"an alert under another's id", "notes.alert", alert(s.us.ep.ID, "in-eu", s.eu.ep.ID)},
		{"an oversized alert", "notes.alert", alert(s.eu.ep.ID+"/"+strings.Repeat("x", 100_000), "in-eu", s.eu.ep.ID)},
		{"an oversized outcome", "outcomes", model.EncodePages([]model.Outcome{{Tenant: "in-eu", Endpoint: s.eu.ep.ID, Seq: own, Reason: strings.Repeat("x", 100_000)}})[0]},
		{"an undecodable outcome", "outcomes", []byte("\x01junk")},
	}
	thieves := []thief{steal(t, s.direct("eu"), inboxes["eu"]), steal(t, s.leaf("eu"), inboxes["eu"])}
	junk := 0.0
	for _, f := range forgeries {
		s.withstands(f.name, func() {
			for _, th := range thieves {
				th.ask("outrider.region.eu.results."+f.subject, f.body)
				junk++
			}
			testenv.Eventually(t, f.name+" to be counted", func() bool { return s.hub.Metric(`outrider_region_junk_total{region="eu"}`) >= junk })
		})
	}
	if status := s.hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil); status.Int("dead_letters") != 0 || status.Int("rejected_events") < len(forgeries) {
		t.Errorf("the status is %v", status)
	}

	// An event of its own tenant that was never routed to the endpoint is not the region's either.
	other := s.hub.Endpoint("in-eu", s.eu.sub.URL, rig.Object{"region": "eu", "event_types": []string{"other"}})
	thieves[0].ask("outrider.region.eu.results.outcomes", dead("in-eu", other.ID, own))
	s.eu.send(s.hub, 1)
	s.hub.WaitDelivery(s.eu.ep, "e1", "delivered")
	if shown := s.hub.List(rig.T("in-eu") + "/deliveries?endpoint_id=" + other.ID); len(shown) > 0 {
		t.Errorf("the history shows %v", shown)
	}
}

// This is also the procedure for a stolen edge.
func TestAWreckedAndFullRegionHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s := newSiege(t)
	s.edge.Stop()
	both := &flow{t: t, sub: rig.NewSubscriber(t, nil), keys: 2}
	both.ep = s.hub.Endpoint("in-eu", both.sub.URL, rig.Object{"region": "us", "ordered": true})
	send := func(n int) {
		s.eu.send(s.hub, n)
		both.sub.Wait(s.eu.sent - 1)
	}
	send(3) // these reach the region, where the thief can drop them

	s.refusalsWanted = true
	direct, behindLeaf := steal(t, s.direct("eu"), inboxes["eu"]), steal(t, s.leaf("eu"), inboxes["eu"])
	for _, subject := range []string{"state.roster", "state.endpoint." + s.eu.ep.ID + ".health", "own.0.ep_junk", "results.outcomes"} {
		behindLeaf.ask("outrider.region.eu."+subject, []byte("\xffjunk"))
	}
	// In the queue of an endpoint that does not exist, the hub would soon remove the filler.
	filler := make([]byte, 1<<20)
	for i := range 4 * regionQuota {
		m, err := []thief{direct, behindLeaf}[i%2].RequestMsg(&nats.Msg{Subject: "outrider.region.eu.results.filler", Data: filler}, testenv.Timeout)
		check(t, err)
		if strings.Contains(string(m.Data), "resource limits exceeded") {
			break
		} else if i == 4*regionQuota-1 {
			t.Fatal("the quota refuses nothing")
		}
	}
	testenv.Eventually(t, "the router to spool", func() bool {
		send(1)
		return regionStatus(s.hub, "eu").Int("spooled_pages") > 0
	})
	s.usFlows()
	if region := regionStatus(s.hub, "eu"); region.String("error") == "" || regionStatus(s.hub, "us").String("error") != "" {
		t.Errorf("the status says %v", region)
	}
	s.hub.Restart() // a new router meets the region as it is
	s.hub.WaitReady()
	send(5)
	s.usFlows()

	direct.Close()
	behindLeaf.Close()
	run(t, append([]string{"region", "clear", "eu"}, s.hubFlags()...)...)
	s.hub.Do(http.StatusOK, http.MethodPatch, s.eu.ep.Path, rig.Object{"region": "us"})
	s.hub.WaitDelivery(s.eu.ep, fmt.Sprint("e", s.eu.sent-1), "delivered") // it waited in the spool
	s.hub.Do(http.StatusAccepted, http.MethodPost, s.eu.ep.Path+"/replay", rig.Object{"since": "1h", "pending": true})
	for i := range s.eu.sent {
		s.hub.WaitDelivery(s.eu.ep, fmt.Sprint("e", i), "delivered")
	}
	s.dispatcher("eu", s.direct("eu"))
	again := newFlow(t, s.hub, "again", 1, nil, rig.Object{"region": "eu", "ordered": true})
	again.send(s.hub, 3)
	again.arrivedOnce(s.hub)
}
