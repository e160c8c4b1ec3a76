// Package memory tunes the garbage collector of a long-running process, and returns unused memory
// to the operating system.
package memory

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
	trimInterval = 10 * time.Second
	// burstBytes is how much a process must allocate in one trimInterval for that to count as a burst.
	burstBytes = 200 << 20
	// trimsAfterBurst covers the half minute in which NATS frees the caches and message ids of a burst.
	trimsAfterBurst = 4
)

// Run keeps resident memory near what is in use, until ctx ends. Go collects only as it allocates,
// so a process that falls quiet after its start or a burst would keep the garbage for minutes.
//
// Unless GOGC is set, Run also takes over the collector's pacing for the rest of the process's life.
func Run(ctx context.Context) error {
	debug.FreeOSMemory()
	if os.Getenv("GOGC") == "" {
		paceCollector(collection{percent: 100})
	}
	const allocated = "/gc/heap/allocs:bytes"
	last := readMetric(allocated)
	trimsLeft := 0
	for retry.Sleep(ctx, trimInterval) {
		now := readMetric(allocated)
		if now-last > burstBytes {
			trimsLeft = trimsAfterBurst
		} else if trimsLeft > 0 {
			trimsLeft--
			debug.FreeOSMemory()
		}
		last = now
	}
	return nil
}

// collection is what paceCollector remembers of the one before.
type collection struct {
	percent, allocated uint64
	at                 time.Time
}

// busyHeadroom is the most headroom that a high rate of allocation earns.
const busyHeadroom = 64 << 20

// paceCollector sets the GC percentage so that the heap may grow by its headroom, and runs again
// after each collection. Go's own rule is a fixed share of the live heap. Under load most of the
// live heap is NATS's block caches, which only a collection frees, so under that rule larger caches
// make collections rarer, and rarer collections make the caches larger.
func paceCollector(last collection) {
	lastPercent := last.percent
	allocated := readMetric("/gc/heap/allocs:bytes")
	perSecond := float64(allocated-last.allocated) / time.Since(last.at).Seconds()
	stacks := readMetric("/gc/scan/stack:bytes")
	growth := headroom(readMetric("/gc/scan/heap:bytes") + stacks)
	// Under load, that is enough for about half a second.
	growth = max(growth, min(uint64(perSecond/2), busyHeadroom))
	live := readMetric("/gc/heap/live:bytes") + stacks + 1
	percent := min(max(100*growth/live, 5), 400)
	// Setting the percentage stops the world for a moment, so a change of under an eighth is skipped.
	if 8*percent < 7*lastPercent || 7*percent > 8*lastPercent {
		debug.SetGCPercent(int(percent))
		lastPercent = percent
	}
	// The object is garbage at once, so its cleanup runs after the next collection.
	runtime.AddCleanup(new(*byte), paceCollector, collection{lastPercent, allocated, time.Now()})
}

// headroom is how far the heap may grow between collections, given how much the collector has to scan.
// A small heap is collected in a moment, so it is kept small. A collection of thousands of
// connections delays requests for tens of milliseconds, so it is made rare.
func headroom(scan uint64) uint64 {
	const (
		least     = 20 << 20
		smallScan = 16 << 20
		ample     = 128 << 20
	)
	excess := max(scan, smallScan) - smallScan
	return max(least, min(10*excess, ample), scan/3)
}

func readMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
