package bench

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"
)

var epoch = time.Now()

// now is the monotonic time in nanoseconds, in a form that fits an atomic integer.
func now() int64 { return int64(time.Since(epoch)) }

// tally records when each event of a load was sent, and when each of its copies arrived.
type tally struct {
	sink *sink
	// first is the number of the load's first event. The loads of one sink do not share numbers.
	first int
	// copies is the number of endpoints that get each event.
	copies int
	// want is the number of deliveries to wait for: by default, every copy of every event.
	want int
	// ordered says that the events must first arrive in the order of their numbers.
	ordered bool

	sent    []atomic.Int64 // by event
	latency []atomic.Int64 // by event and copy; 0 until it arrives

	arrived, duplicates, outOfOrder atomic.Int64
	lastArrival                     atomic.Int64
}

func (t *tally) events() int { return len(t.sent) }

// record notes an arrival. It returns false if the delivery is not one of this tally's.
func (t *tally) record(number, copyIndex int) bool {
	i := number - t.first
	if i < 0 || i >= t.events() || copyIndex < 0 || copyIndex >= t.copies {
		return false
	}
	at := now()
	latency := max(at-t.sent[i].Load(), 1)
	if !t.latency[i*t.copies+copyIndex].CompareAndSwap(0, latency) {
		t.duplicates.Add(1)
		return true
	}
	if t.ordered && int64(i) != t.arrived.Load() {
		t.outOfOrder.Add(1)
	}
	t.lastArrival.Store(at)
	t.arrived.Add(1)
	return true
}

// check reports arrivals that should not have happened.
func (t *tally) check() error {
	if n := t.sink.strays.Load(); n > 0 {
		return fmt.Errorf("%d requests held no event that was sent", n)
	}
	if n := t.outOfOrder.Load(); n > 0 {
		return fmt.Errorf("%d events reached an ordered endpoint out of order", n)
	}
	return nil
}

// latencies returns those of the deliveries that have arrived, shortest first.
func (t *tally) latencies() []time.Duration {
	all := make([]time.Duration, 0, t.want)
	for i := range t.latency {
		if latency := t.latency[i].Load(); latency > 0 {
			all = append(all, time.Duration(latency))
		}
	}
	slices.Sort(all)
	return all
}
