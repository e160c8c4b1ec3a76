package main

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	trimEvery = 10 * time.Second
	// calmBytes is the most that a process allocates between two looks and still counts as calm.
	calmBytes = 200 << 20
	// trimsAfterBurst spans the half minute in which NATS lets go of a burst's caches and ids.
	trimsAfterBurst = 4
)

// room is how far the heap may grow between collections, given how much the collector has to scan.
// A small heap is collected in a moment, so it is kept small. A collection of thousands of
// connections delays requests for tens of milliseconds, so it is made rare.
func room(scan uint64) uint64 {
	const least, small, ample = 20 << 20, 16 << 20, 128 << 20
	return max(least, min(10*(max(scan, small)-small), ample), scan/3)
}

func readMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// paceCollector gives the heap its room after each collection. Go's own rule is a share of the live
// heap. But under load most of that is NATS's block caches, which cost the collector nothing and
// which only a collection frees, so the rule feeds on itself.
func paceCollector(last uint64) {
	stacks := readMetric("/gc/scan/stack:bytes")
	goal := room(readMetric("/gc/scan/heap:bytes") + stacks)
	percent := min(max(100*goal/(readMetric("/gc/heap/live:bytes")+stacks+1), 5), 400)
	if 8*percent < 7*last || 7*percent > 8*last { // a change stops the world for a moment
		debug.SetGCPercent(int(percent))
		last = percent
	}
	runtime.AddCleanup(new(*byte), paceCollector, last)
}

// trimMemory keeps resident memory near what is in use. Go collects only as it allocates, so a
// process that falls quiet after its start or a burst would keep the garbage for minutes.
func trimMemory(ctx context.Context) error {
	debug.FreeOSMemory()
	if os.Getenv("GOGC") == "" {
		paceCollector(100)
	}
	const allocated = "/gc/heap/allocs:bytes"
	for last, owed := readMetric(allocated), 0; retry.Sleep(ctx, trimEvery); {
		now := readMetric(allocated)
		if now-last > calmBytes {
			owed = trimsAfterBurst
		} else if owed > 0 {
			owed--
			debug.FreeOSMemory()
		}
		last = now
	}
	return nil
}
