package router

import (
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// fill writes pages of 100 to lane 3 until the window is full, and returns the last one's sequence.
func fill(w *window, seq uint64, now time.Time) uint64 {
	for !w.full(now) {
		seq++
		w.written([]broker.WrittenPage{{Lane: 3, Weight: 100, Seq: seq}}, now)
	}
	return seq
}

func TestWindowOpensOnceHalfOfItIsRead(t *testing.T) {
	var w window
	now := time.Now()
	if last := fill(&w, 0, now); last != 6 {
		t.Fatalf("the window is full after %d pages", last)
	}
	if w.read(model.LaneRead{Lane: 3, Seq: 3}, now) || w.read(model.LaneRead{Lane: 4, Seq: 6}, now) || !w.full(now) {
		t.Error("the window opened with most of it unread")
	}
	if !w.read(model.LaneRead{Lane: 3, Seq: 4}, now) || w.full(now) {
		t.Error("the window stays closed")
	}
}

func TestWindowIgnoresALaneUntilItHasADispatcher(t *testing.T) {
	var w window
	now := time.Now()
	last := fill(&w, 0, now)
	now = now.Add(silentAfter - time.Millisecond)
	w.read(model.LaneRead{Lane: 3}, now) // the dispatcher is there, and has no space
	if !w.full(now.Add(silentAfter)) {
		t.Error("the window opened for a dispatcher that is only slow")
	}
	now = now.Add(silentAfter + time.Millisecond)
	w.written([]broker.WrittenPage{{Lane: 3, Weight: 1 << 20, Seq: last + 1}}, now)
	if w.full(now) {
		t.Error("a lane with no dispatcher holds the window closed")
	}
	w.read(model.LaneRead{Lane: 3, Seq: 1}, now)
	w.add(3, 2*minWindow)
	if !w.full(now) {
		t.Error("the lane does not count again")
	}
}

func TestWindowGrowsWithTheRoundTrip(t *testing.T) {
	var w window
	now := time.Now()
	var last, before uint64
	for range 60 {
		before, last = last, fill(&w, last, now)
		now = now.Add(100 * time.Millisecond)
		w.read(model.LaneRead{Lane: 3, Seq: last}, now)
	}
	if pages := last - before; pages < 30 {
		t.Errorf("a dispatcher that keeps up gets %d pages in a round trip", pages)
	}
}
