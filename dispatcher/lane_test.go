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
