package router

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// report stores a delivery's result as its dispatcher would, and returns once a router has collected it.
func (h *hub) report(ep *model.Endpoint, seq uint64, status model.Status) {
	h.Helper()
	d := model.Delivery{Queue: ep.Queue(), Event: &model.Event{Seq: seq, Tenant: ep.Tenant, Bytes: []byte("{}")}}
	batch := broker.ResultBatch{Outcomes: []model.Outcome{d.Outcome(status, "", time.Now())}}
	if status == model.StatusDead {
		batch.Dead = []model.Delivery{d}
	}
	check(h, h.b.Results.Record(h.Context(), ep.Region, "writer", batch, model.Progress{}))

	ctx, cancel := context.WithTimeout(h.Context(), testenv.Timeout)
	defer cancel()
	errCollected := errors.New("collected")
	err := h.b.Log.FollowOutcomes(ctx, 1, func(pages []model.Page[model.Outcome]) error {
		for _, page := range pages {
			if slices.ContainsFunc(page.Records, func(o model.Outcome) bool { return o.Seq == seq }) {
				return errCollected
			}
		}
		return nil
	})
	if !errors.Is(err, errCollected) {
		h.Fatalf("the result of event %d was not collected: %v", seq, err)
	}
}

func (h *hub) deadLetters() uint64 {
	span, err := h.b.Dead.Span(h.Context())
	check(h, err)
	return span.Messages
}

func TestDiscardedDeadLetterStaysGoneUnderTheNextRouter(t *testing.T) {
	h := newHub(t)
	ep := h.endpoint(nil)
	stop := h.router(Config{Watch: time.Hour})
	h.report(ep, 1, model.StatusDead)
	letter, err := h.b.Dead.Get(t.Context(), ep.Queue(), 1)
	check(t, err)
	check(t, h.b.Dead.Remove(t.Context(), letter.Position))
	stop()
	// A router that crashes has not noted how far it came.
	check(t, h.b.Results.SetCollected(t.Context(), ep.Region, model.Mark{}))

	h.router(Config{})
	h.report(ep, 2, model.StatusDelivered)
	if n := h.deadLetters(); n != 0 {
		t.Errorf("%d dead letters came back", n)
	}
}

func TestJunkInResultsIsSkipped(t *testing.T) {
	h := newHub(t)
	ep := h.endpoint(nil)
	results := h.b.Stream("OUTRIDER_RESULTS_default")
	const prefix = "outrider.region.default.results."
	for _, subject := range []string{"outcomes", "progress.junk", "notes.alert", "notes.dead." + ep.ID, "notes.other"} {
		for _, body := range []string{"", "some junk", "\x01\x00\x00\x00\x09cut", `{"v":0}`} {
			check(t, results.Append(t.Context(), stream.Outgoing{Subject: prefix + subject, Body: []byte(body)}))
		}
	}
	nameless := model.Delivery{Event: &model.Event{Seq: 9}}
	check(t, results.Append(t.Context(), stream.Outgoing{Subject: prefix + "notes.dead.nobody", Body: nameless.Header()}))

	h.router(Config{Watch: 10 * time.Millisecond})
	h.report(ep, 1, model.StatusDead)
	if n := h.deadLetters(); n != 1 {
		t.Errorf("%d dead letters, want 1", n)
	}
	h.send(1)
	h.waitRouted()
	h.requireQueued(ep.Queue(), h.sent)
	h.until("the results to be trimmed", func() bool {
		span, err := results.Span(t.Context())
		return err == nil && span.Messages == 0
	})
}

func TestResultsOfALaterReleaseWaitAndStopNoOtherRegion(t *testing.T) {
	h := newHub(t)
	edge := h.endpoint(func(ep *model.Endpoint) { ep.Region = "eu" })
	ep := h.endpoint(nil)
	newer := model.Encode(model.Progress{})
	newer[0]++
	results := h.b.Stream("OUTRIDER_RESULTS_eu")
	check(t, results.Append(t.Context(), stream.Outgoing{Subject: "outrider.region.eu.results.progress.writer", Body: newer}))

	// With this limit the router has to count the edge's backlog, and so to read its progress.
	h.router(Config{MaxBacklog: 2, Watch: 10 * time.Millisecond})
	h.send(3)
	h.waitRouted()
	h.requireQueued(ep.Queue(), h.sent[:2])
	h.report(ep, 1, model.StatusDelivered)
	if _, err := h.b.Progress.OfLane(t.Context(), "eu", edge.Queue().Lane()); !errors.Is(err, model.ErrNewerFormat) {
		t.Errorf("a dispatcher of this release would take the lane over: %v", err)
	}
}

func TestDeletionWithNoDispatcherEmptiesTheLane(t *testing.T) {
	h := newHub(t)
	h.router(Config{Watch: 10 * time.Millisecond})
	first := h.endpoint(nil)
	second := h.endpoint(func(ep *model.Endpoint) { ep.Shard = first.Shard })
	h.send(20)
	h.waitRouted()
	remove := func(ep *model.Endpoint) {
		check(t, h.reg.Delete(t.Context(), ep.ID))
		h.until("the endpoint to be forgotten", func() bool { return len(h.reg.Leaving()) == 0 })
		h.requireQueued(ep.Queue(), nil)
	}
	remove(first)
	h.requireQueued(second.Queue(), h.sent)
	remove(second)
	h.until("the pages and their progress to be trimmed", func() bool {
		lanes, err := h.b.Lanes.Span(t.Context(), first.Region)
		check(t, err)
		queues, err := h.b.Stream(brokertest.QueuesStream(first.Queue())).Span(t.Context())
		check(t, err)
		return lanes.Messages+queues.Messages == 0
	})
}

func TestRouterThatStandsStillGivesWayToAnotherHub(t *testing.T) {
	h := newHub(t)
	ep := h.endpoint(nil)
	h.send(5)
	release := h.blockedRouter(Config{StallAfter: 300 * time.Millisecond, Log: quiet})
	h.until("the first router to write its round", func() bool { return len(brokertest.Waiting(t, h.b, ep.Queue())) > 0 })
	h.router(Config{})
	h.send(5)
	h.waitRouted()
	release()
	h.send(5)
	h.waitRouted()
	h.requireQueued(ep.Queue(), h.sent)
}

func TestQueueThatOutlivesItsEndpointIsRemoved(t *testing.T) {
	h := newHub(t)
	h.router(Config{Watch: 10 * time.Millisecond})
	gone, kept := h.endpoint(nil), h.endpoint(nil)
	check(t, h.reg.Delete(t.Context(), gone.ID))
	h.until("the endpoint to be forgotten", func() bool { return len(h.reg.Leaving()) == 0 })
	event := &model.Event{Seq: 7, Bytes: []byte("{}")}
	_, err := h.b.Queues.Enqueue(t.Context(), []model.Delivery{{Queue: kept.Queue(), Event: event}, {Queue: gone.Queue(), Event: event}})
	check(t, err)
	h.until("its queue to go", func() bool {
		head, err := h.b.Queues.Head(t.Context(), gone.Queue())
		return err == nil && head == 0
	})
	h.requireQueued(kept.Queue(), []uint64{7})
}
