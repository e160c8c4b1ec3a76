package broker_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// all is a sequence beyond any that a test reaches.
const all = math.MaxInt32

var longAgo = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

// trim trims as if the given time had passed since the test began. The named writers are alive.
func (r region) trim(passed time.Duration, recorded, collected uint64, live ...string) {
	r.Helper()
	isLive := func(writer string) bool { return slices.Contains(live, writer) }
	check(r, broker.TrimAt(r.b.Progress, r.Context(), r.began.Add(passed), eu, recorded, collected, isLive))
}

func (r region) wantPages(lane int, want ...model.Mark) {
	r.Helper()
	var got []model.Mark
	for _, page := range brokertest.Pages(r, r.b, eu, lane) {
		got = append(got, page.Mark)
	}
	if !slices.Equal(got, want) {
		r.Errorf("lane %d has the pages %v, want %v", lane, got, want)
	}
}

// wantReports checks whose progress is stored, with one name for each message.
func (r region) wantReports(want ...string) {
	r.Helper()
	var got []string
	for _, name := range broker.WorkStreams(eu)[1:] {
		for _, filter := range []string{"outrider.region.eu.results.progress.*", "outrider.region.eu.moved.>"} {
			counts, err := r.b.Stream(name).Counts(r.Context(), filter)
			check(r, err)
			for subject, n := range counts {
				got = append(got, slices.Repeat([]string{stream.LastToken(subject)}, int(n))...)
			}
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		r.Errorf("the stored reports are of %q, want %q", got, want)
	}
}

func TestTrimKeepsOpenPagesAndUnrecordedRounds(t *testing.T) {
	r := newRegion(t)
	q := inLane(1)
	pages := r.writePages(1, 6, q)
	r.trim(time.Hour, all, all)
	r.wantPages(1, pages...)

	r.record("writer", doneThrough(1, pages[4], pages[2]))
	r.trim(time.Hour, all, all, "writer")
	r.wantPages(1, pages[2:]...)
	r.wantWaiting(q, 3, 6)

	r.record("writer", doneThrough(1, pages[5]))
	for range 2 { // the second time, the lane looks stuck
		r.trim(time.Hour, pages[3].Seq, all, "writer")
		r.wantPages(1, pages[4:]...)
		r.wantWaiting(q)
	}
	r.trim(0, all, all, "writer")
	r.wantPages(1)
}

func TestTrimGoesPastAStuckLane(t *testing.T) {
	r := newRegion(t)
	stuck, served := inLane(0), inLane(1)
	kept := r.writePages(1, 2, stuck)
	pages := r.writePages(3, 6, served)
	r.record("writer", doneThrough(1, pages[2]))
	r.trim(0, all, all)
	r.wantPages(1, pages...)

	r.trim(time.Hour, pages[0].Seq, all)
	r.wantPages(1, pages[1:]...)
	r.trim(time.Hour, all, all)
	r.wantPages(0, kept...)
	r.wantPages(1, pages[3])
	r.wantReports()
	r.wantBacklog(stuck, 2, 0)
	r.wantBacklog(served, 1, 0)
}

func TestTrimDropsAReportOnlyWhenItIsUseless(t *testing.T) {
	r := newRegion(t)
	q := inLane(1)
	pages := r.writePages(1, 3, q)
	r.record("dead", doneThrough(1, pages[1], pages[0]))
	r.record("dead", doneThrough(1, pages[2], pages[0]))
	r.trim(0, all, 0)
	r.wantReports("dead", "dead") // the hub has not taken the results in them
	r.trim(time.Hour, all, all)
	r.wantReports("dead")
	r.wantWaiting(q, 1)

	_, err := r.b.Queues.NewMover(eu, 1, "live").Move(t.Context(), deliveries(q, 1, 1), doneThrough(1, pages[0]))
	check(t, err)
	r.record("live", doneThrough(1, pages[0]))
	r.trim(0, all, 1, "live")
	r.wantPages(1)
	r.wantReports("dead", "live", "live")
	r.trim(0, all, all, "live")
	r.wantReports("live", "live")
	r.trim(time.Hour, all, all, "live")
	r.wantReports("live") // that of its moves
	r.trim(0, all, all)
	r.wantReports()
	r.wantWaiting(q, 1)
}

func TestTrimFinishesWhatADeadWriterLeftInAQueue(t *testing.T) {
	r := newRegion(t)
	q := inLane(1)
	queued := deliveries(q, 1, 1, 2, 3)
	for i := range queued {
		queued[i].QueuedAt = longAgo
	}
	_, err := r.b.Queues.Enqueue(t.Context(), queued)
	check(t, err)
	r.record("placed", model.Progress{Finished: []model.Finished{
		{Queue: q, Seq: 1, Position: 1},
		{Queue: q, Seq: 99, Position: 2}, // something else is there now
	}})
	r.record("unplaced", model.Progress{Finished: []model.Finished{{Queue: q, Seq: 3}}})
	r.trim(0, all, all)
	r.wantWaiting(q, 2, 3)
	r.wantReports("unplaced") // the next owner needs it, to leave event 3 out

	check(t, r.b.Queues.RemoveBelow(t.Context(), q, 4))
	r.trim(0, all, all)
	r.wantReports()
}

func TestProgressOfLostPagesHidesNoNewOnes(t *testing.T) {
	r := newRegion(t)
	q := inLane(1)
	lost := r.writePages(1, 4, q)
	r.record("writer", doneThrough(1, lost[2]))
	r.wantBacklog(q, 1, 0)

	// The stream loses all its pages, and gives their sequences out again.
	check(t, r.b.Stream(brokertest.LanesStream(eu)).Delete(t.Context()))
	check(t, r.server.Connect().EnsureRegion(t.Context(), eu))
	for _, events := range [][2]int{{11, 12}, {13, 15}} { // first fewer pages than the report covers, and then more
		last := events[1]
		pages := r.writePages(events[0], last, q)
		r.trim(time.Hour, all, all)
		r.wantPages(1, pages...)
		r.wantWaiting(q, upTo(last)[10:]...)
		r.wantBacklog(q, uint64(len(pages)), 0)
		start, err := r.b.Progress.OfLane(t.Context(), eu, 1)
		if err != nil || start.FirstOpen > pages[0].Seq {
			t.Errorf("a new owner would start at page %d: %v", start.FirstOpen, err)
		}
	}
}
