package dispatcher

import (
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Deliveries that are due to move, and must first be recorded, wait for the recorder and not for a timer.
func TestSenderSleepsWhileItsMoveWaitsForAResult(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, orderedWithLongWaits)
	p := w.proxy()
	p.setRule(on(frame.storesProgress, drop))
	d, _ := w.dispatcherAt(p.url(), Config{})
	w.send("a", "a")
	w.until("the result to be lost", p.ruleApplied)
	s := senderOf(d, ep)
	s.update(func() {
		s.backlog.spilling = true
		now := time.Now()
		if next := s.tendLane(now); !next.After(now) {
			t.Errorf("the sender asks to be woken at %v, which has passed", next)
		}
	})
	p.setRule(nil)
	p.disconnect()
	w.waitRecorded(ep, 2)
	w.wantRequests(sub, 2)
}

// With no router, nothing trims the lanes and no new page makes the next owner report.
func TestNextOwnerReportsTheProgressThatItInherits(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, nil)
	w.send("a")
	w.until("the event to be routed", func() bool {
		last, err := w.b.Log.LastRouted(t.Context())
		return err == nil && last > 0
	})
	w.router.stop()
	d, first := w.dispatcher(Config{})
	w.waitDrained(ep)
	first.stop()

	// This is what a dispatcher that is still running stores, keepEnded after it has handed its lanes over.
	next, _ := w.dispatcher(Config{})
	w.until("the lane to be open", func() bool { return next.lanes[ep.Queue().Lane()].Load() != nil })
	check(t, w.b.Results.Record(t.Context(), ep.Region, d.group.Life(), broker.ResultBatch{}, model.Progress{}))
	w.waitDrained(ep)
	w.wantRequests(sub, 1)
}

// A sender that retired here would forget its own queue, and later deliveries would pass what is in it.
func TestSenderWithAQueueWaitsForItsEndpointHoweverLong(t *testing.T) {
	w := newWorld(t)
	sub := w.answering(200)
	ep := w.endpoint(sub.url, nil)
	d, _ := w.dispatcher(Config{ConsumerIdle: directoryLag / 10})
	w.until("the lane to be open", func() bool { return d.lanes[ep.Queue().Lane()].Load() != nil })
	event := &model.Event{Seq: 1, At: time.Now(), Tenant: "acme", Bytes: []byte("{}")}
	_, err := w.b.Queues.Enqueue(t.Context(), []model.Delivery{{Queue: ep.Queue(), Event: event, QueuedAt: event.At}})
	check(t, err)
	// The directory never gets this revision, so the sender has to ask the leader.
	d.lanes[ep.Queue().Lane()].Load().with(ep.ID, withState, func(s *sender) { s.own.notice(ep.Revision + 1) })
	w.waitDrained(ep)
	w.wantRequests(sub, 1)
}

func TestMoveThatIsGivenUpLeavesNoBytesCounted(t *testing.T) {
	w := newWorld(t)
	sub := w.hanging(500)
	ep := w.endpoint(sub.url, longWaits)
	p := w.proxy()
	p.setRule(on(frame.commitsMove, drop))
	d, running := w.dispatcherAt(p.url(), Config{})
	w.send("a")
	w.until("the move to be lost", p.ruleApplied)
	s := senderOf(d, ep)
	s.update(func() {}) // any step now drops the delivery from the list of those in the lane
	s.lane.lease.Release()
	p.disconnect()
	w.waitSender(d, ep, "the move to be given up", func(s *sender) bool { return s.own.moving == 0 })
	sub.open()
	w.waitRecorded(ep, 1)
	running.stop()
	if n := d.prefetched.Load(); n != 0 {
		t.Errorf("%d bytes are still counted", n)
	}
}
