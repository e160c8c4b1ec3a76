package delivery

import (
	"net/http"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestStateOutlivesTheDispatcherAndNATS(t *testing.T) {
	a := startApart(t)
	dispatcher := a.dispatcher("--first-probe", "1h")
	var (
		subs []*rig.Subscriber
		eps  []rig.Endpoint
	)
	for _, c := range []struct {
		answer http.HandlerFunc
		fields obj
	}{
		{rig.Status(500), obj{"retry_schedule": []string{"1h", "1h"}, "ordered": true}},
		{rig.Status(403), nil}, {rig.Status(410), nil}, {retryAfter(429, "3600"), nil},
		{rig.Status(500), breaker(1, "5m")}, {nil, obj{"rate_limit": 0.001}},
	} {
		sub, ep := a.subscribe(c.answer, often("1ms"), obj{"max_concurrency": 1}, c.fields)
		subs, eps = append(subs, sub), append(eps, ep)
	}
	_, healthy := a.subscribe(nil)
	sent := a.burst(3, nil)
	for i, status := range []string{"retrying", "retrying", "dead", "retrying", "retrying", "delivered"} {
		a.hub.WaitDelivery(eps[i], sent[0], status)
	}
	a.hub.WaitState(eps[1], "suspended")
	a.waitField(eps[2], "backlog", "2")
	a.waitField(eps[5], "backlog", "2")

	for _, upset := range []func(){dispatcher.Restart, a.nats.Restart, func() { dispatcher.Kill(); a.nats.Restart(); dispatcher.Restart() }} {
		upset()
		a.hub.WaitReady()
		sent = append(sent, a.sendWhenTaken())
		a.hub.WaitDelivery(healthy, sent[len(sent)-1], "delivered")
		a.awaitMarker()
		for i, sub := range subs {
			a.equal("requests to "+eps[i].ID, sub.Count(), []int{1, 3, 1, 1, 1, 1}[i])
		}
	}

	// The schedule goes on where it was, and the key's order with it.
	d := a.hub.WaitDelivery(eps[0], sent[0], "retrying")
	a.retry(d)
	a.waitAttempts(d, 2)
	subs[0].Answer(failing(`"` + sent[0] + `"`))
	a.retry(d)
	a.hub.WaitDelivery(eps[0], sent[0], "dead")
	a.resume(eps[0])
	a.waitAll(eps[0], "delivered", 5)
	a.equal("order", ids(subs[0].Requests()), slices.Concat(sent[:1], sent[:1], sent))
	a.equal("attempt numbers", headers(subs[0].Requests()[:4], "Outrider-Attempt"), []int{1, 2, 3, 1})
	a.alerted(eps[1].ID, "endpoint.suspended", 1)
}

// sendWhenTaken posts one event, as often as a hub that has just lost NATS needs.
func (s scene) sendWhenTaken() string {
	event := s.hub.Event(nil)
	s.until("an event to be accepted", func() bool {
		r, err := s.hub.TryPost(s.tenant, event)
		return err == nil && r.Status < 300
	})
	return event.String("id")
}

func TestOrderAndCapHoldWhileOwnersChange(t *testing.T) {
	a := startApart(t)
	current := a.dispatcher("--log-successes", "0")
	slow := func(http.ResponseWriter, *http.Request) { time.Sleep(20 * time.Millisecond) }
	var subs []*rig.Subscriber
	var eps []rig.Endpoint
	for i := range 6 {
		sub, ep := a.subscribe(slow, obj{"ordered": i%2 == 0, "max_concurrency": 1 + i%2})
		subs, eps = append(subs, sub), append(eps, ep)
	}
	var sent []string
	for range 3 {
		sent = append(sent, a.burst(40, nil)...)
		next := a.dispatcher("--log-successes", "0")
		sent = append(sent, a.burst(10, nil)...)
		current.Stop()
		current = next
	}
	for i, sub := range subs {
		a.waitAll(eps[i], "delivered", len(sent))
		a.equal("requests", sub.Count(), len(sent))
		a.equal("peak", sub.Peak(), 1+i%2)
		if i%2 == 0 {
			a.equal("order", ids(sub.Requests()), sent)
		}
	}
}

func TestShutdownFinishesOrReturnsWhatIsInFlight(t *testing.T) {
	a := startApart(t)
	dispatcher := a.dispatcher("--drain-timeout", "60s")
	held, open := gate(200)
	sub, ep := a.subscribe(script(held, rig.Hang), obj{"ordered": true, "timeout": "60s"}, schedule())
	sent := a.burst(2, nil)
	sub.Wait(1)
	dispatcher.Signal(syscall.SIGTERM)
	roster := a.nats.Connect().Dispatchers("default", "")
	a.until("the shards to be let go", func() bool {
		r, err := roster.Roster(t.Context())
		return err == nil && slices.Max(r.Owners) == ""
	})
	open()
	a.until("the dispatcher to exit", dispatcher.Exited)
	a.hub.WaitDelivery(ep, sent[0], "delivered")
	a.equal("requests", sub.Count(), 1)

	dispatcher.Args[len(dispatcher.Args)-1] = "100ms"
	dispatcher.Restart()
	sub.Wait(2)
	dispatcher.Restart()
	a.equal("attempts", a.hub.WaitDelivery(ep, sent[1], "delivered").Int("attempts"), 1)
	a.equal("attempt numbers", headers(sub.Requests(), "Outrider-Attempt"), []int{1, 1, 1})
}
