package dispatcher

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// countFrames has a proxy count the frames to the server that contain a text.
func countFrames(p *proxy, text string) *atomic.Int64 {
	n := new(atomic.Int64)
	p.setRule(func(f frame) action {
		if f.toServer && strings.Contains(string(f.bytes), text) {
			n.Add(1)
		}
		return forward
	})
	return n
}

func TestOnlyAFailingEndpointGetsAConsumer(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, func(ep *model.Endpoint, _ *model.Secrets) {
		ep.RetrySchedule = []time.Duration{laneWait}
	})
	p := w.proxy()
	created := countFrames(p, "CONSUMER.CREATE.OUTRIDER_QUEUES")
	d, _ := w.dispatcherAt(p.url(), Config{})
	for round := 1; round <= 10; round++ {
		w.send("a", "b", "c", "d", "e")
		w.waitRecorded(ep, 5*round)
	}
	if created.Load() != 0 || w.moved(d) != 0 {
		t.Errorf("a healthy endpoint got %d consumers, and %v of its deliveries moved", created.Load(), w.moved(d))
	}
	sub.status.Store(500)
	w.send("a")
	w.waitRecorded(ep, 52)
	if created.Load() == 0 {
		t.Error("a retry was sent without a consumer")
	}
}

// The lane cannot hold the troubled endpoint's deliveries, and that endpoint never finishes them.
// So the neighbour gets all of its own only if it does not wait for them.
func TestTroubledEndpointDoesNotDelayItsLane(t *testing.T) {
	for name, trouble := range map[string]func(*world) (*stub, func(*model.Endpoint, *model.Secrets)){
		"hanging": func(w *world) (*stub, func(*model.Endpoint, *model.Secrets)) { return w.hanging(200), longWaits },
		"hanging and ordered": func(w *world) (*stub, func(*model.Endpoint, *model.Secrets)) {
			return w.hanging(200), orderedWithLongWaits
		},
		"far behind": func(w *world) (*stub, func(*model.Endpoint, *model.Secrets)) {
			return w.answering(200), func(ep *model.Endpoint, _ *model.Secrets) { ep.RateLimit = 2 }
		},
	} {
		t.Run(name, func(t *testing.T) {
			const rounds, events = 20, 50
			w := newWorld(t)
			sub, settings := trouble(w)
			defer sub.open()
			troubled := w.endpoint(sub.url, settings)
			quick := w.answering(200)
			w.endpoint(quick.url, func(ep *model.Endpoint, _ *model.Secrets) { ep.Shard = troubled.Shard })
			w.dispatcher(Config{MaxPrefetch: 256 << 10})
			var waits []time.Duration
			for round := int64(1); round <= rounds; round++ {
				w.send(slices.Repeat([]string{"a"}, events)...)
				accepted := time.Now()
				w.waitRequests(quick, round*events)
				waits = append(waits, time.Since(accepted))
			}
			// A lane that stood still until laneWait moved the deliveries would do so every few rounds.
			slices.Sort(waits)
			if waits[rounds-3] > laneWait*3/4 {
				t.Errorf("the neighbour waited %v", waits)
			}
			if n := sub.requests.Load(); n > rounds*events/4 {
				t.Errorf("the troubled endpoint got %d requests, so it was not behind", n)
			}
		})
	}
}

func TestEndpointReturnsToItsLaneOnceItsQueueIsEmpty(t *testing.T) {
	w := newWorld(t)
	sub := w.hanging(200)
	ep := w.endpoint(sub.url, orderedWithLongWaits)
	d, _ := w.dispatcher(Config{})
	w.send("a", "a", "a")
	w.waitQueued(ep, 3)
	sub.open()
	w.waitDrained(ep)
	w.until("the consumer to go", func() bool { return w.consumers(d) == 0 })

	w.send("a", "a", "a")
	w.waitRecorded(ep, 6)
	w.wantRequests(sub, 6)
	if w.moved(d) != 3 || w.consumers(d) != 0 {
		t.Errorf("%v deliveries moved and there are %v consumers, want 3 and 0", w.moved(d), w.consumers(d))
	}
}

func TestRetryComesBackByRedeliveryDelay(t *testing.T) {
	const wait = 500 * time.Millisecond
	w := newWorld(t)
	sub := w.answering(500)
	ep := w.endpoint(sub.url, func(ep *model.Endpoint, _ *model.Secrets) {
		ep.RetrySchedule = []time.Duration{wait, wait} // the first wait moves it, and has no consumer
	})
	p := w.proxy()
	delays := countFrames(p, `-NAK {"delay":`)
	d, _ := w.dispatcherAt(p.url(), Config{})
	w.send("a")
	outcomes := w.waitRecorded(ep, 3)
	if gap := outcomes[2].Attempt.At.Sub(outcomes[1].Attempt.At); gap < wait {
		t.Errorf("the last attempt came after %v, want at least %v", gap, wait)
	}
	// A delivery that does not come back is a fault, after which a new consumer finds it.
	if faults := w.metric(d, "outrider_dispatcher_faults_total"); delays.Load() == 0 || faults != 0 {
		t.Errorf("%d delays were left with the server, and there were %v faults", delays.Load(), faults)
	}
	w.waitDrained(ep)
	w.wantRequests(sub, 3)
}

func TestSlowAnswerOutlastsTheAckWaitWithOneRequest(t *testing.T) {
	w := newWorld(t)
	sub := w.hanging(200)
	ep := w.endpoint(sub.url, orderedWithLongWaits)
	d, _ := w.dispatcher(Config{})
	w.send("a", "a")
	w.waitSender(d, ep, "the consumer to hand out both deliveries", func(s *sender) bool {
		return s.own.session != nil && len(s.own.session.seen) == 2
	})

	nc, err := nats.Connect(w.nats.URL())
	check(t, err)
	defer nc.Close()
	js, err := jetstream.New(nc)
	check(t, err)
	queueStreams := broker.WorkStreams(ep.Region)[2:]
	stream, err := js.Stream(t.Context(), string(queueStreams[ep.Queue().Lane()%broker.QueueStreams]))
	check(t, err)
	var consumer jetstream.Consumer
	for info := range stream.ListConsumers(t.Context()).Info() {
		info.Config.AckWait = 50 * time.Millisecond
		consumer, err = stream.UpdateConsumer(t.Context(), info.Config)
		check(t, err)
	}
	// The consumer is pulled only while something is due, so a third delivery has to move there.
	w.send("a")
	w.until("the server to hand the deliveries out again", func() bool {
		info, err := consumer.Info(t.Context())
		return err == nil && info.Delivered.Consumer >= 5
	})
	sub.open()
	w.waitDrained(ep)
	w.wantRequests(sub, 3)
}

func TestSweepFindsWorkWhoseNoticeWasLost(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, nil)
	d, _ := w.dispatcher(Config{Sweep: 100 * time.Millisecond})
	w.until("the lane to be open", func() bool { return d.lanes[ep.Queue().Lane()].Load() != nil })
	event := &model.Event{Seq: 1, At: time.Now(), Tenant: "acme", Bytes: []byte("{}")}
	_, err := w.b.Queues.Enqueue(t.Context(), []model.Delivery{{Queue: ep.Queue(), Event: event, QueuedAt: event.At}})
	check(t, err)
	w.waitDrained(ep)
	w.wantRequests(sub, 1)
}

// The consumer can hand a delivery out, and be closed, before the move that stored it is confirmed.
func TestDeliveryFinishesAndItsConsumerGoesBeforeItsMoveIsConfirmed(t *testing.T) {
	w := newWorld(t)
	sub := w.hanging(200)
	ep := w.endpoint(sub.url, longWaits)
	p := w.proxy()
	p.setRule(on(confirmsMove(), drop))
	d, _ := w.dispatcherAt(p.url(), Config{ConsumerIdle: 200 * time.Millisecond})
	w.send("a")
	w.until("the confirmation to be lost", p.ruleApplied)
	s := senderOf(d, ep)
	s.update(func() { s.own.notice(0) })
	w.waitSender(d, ep, "the consumer to hand out the delivery", func(s *sender) bool {
		return s.own.session != nil && s.own.session.highest > 0
	})
	sub.open()
	w.waitSender(d, ep, "the consumer to go", func(s *sender) bool { return s.quiet() && s.own.session == nil })
	p.disconnect()
	w.waitDrained(ep)
	w.wantRequests(sub, 1)
}

// A finished delivery that the progress does not list stays in the backlog until it has left its queue.
func TestUnlistedDeliveryIsLeftAloneUntilItIsRemoved(t *testing.T) {
	for name, disturb := range map[string]func(s *sender, seq uint64){
		"its consumer goes":  func(s *sender, _ uint64) { s.own.reread() },
		"a retry is ordered": func(s *sender, seq uint64) { s.retryNow(model.Call{RetryNow: seq}) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			sub := w.answering(200)
			ep := w.endpoint(sub.url, nil)
			p := w.proxy()
			p.setRule(on(frame.removesFromQueue, drop))
			d, _ := w.dispatcherAt(p.url(), Config{})
			fillFinishedList(d)
			w.pause(ep)
			seqs := w.send("a")
			w.waitQueued(ep, 1)
			w.resume(ep)
			w.until("the removal to be lost", p.ruleApplied)
			s := senderOf(d, ep)
			s.update(func() { disturb(s, seqs[0]) })
			w.waitSender(d, ep, "any request to end", func(s *sender) bool { return s.sending == 0 })
			p.setRule(nil)
			p.disconnect()
			w.waitSender(d, ep, "the removal", func(s *sender) bool { return s.own.atRest() && s.remover.atRest() })
			w.wantRequests(sub, 1)
			s.update(func() {
				if s.recording != 0 {
					t.Errorf("%d results count as unrecorded", s.recording)
					s.recording = 0 // or the dispatcher could not stop
				}
			})
		})
	}
}
