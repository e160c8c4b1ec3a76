package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

const (
	trimEvery = 10 * time.Second
	// calmBytes is the most that a process allocates between two looks and still counts as calm.
	calmBytes = 64 << 20
	// trimsAfterBurst spans the half minute in which NATS lets go of a burst's caches and ids.
	trimsAfterBurst = 4
)

// trimMemory keeps resident memory near what is in use. Go collects only as it allocates, so a
// process that falls quiet after its start or a burst would keep the garbage for minutes.
func trimMemory(ctx context.Context) error {
	// Most of the heap is message buffers, which cost the collector nothing to scan, so running
	// it twice as often saves memory at little cost.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	debug.FreeOSMemory()
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	allocated := func() uint64 {
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	for last, owed := allocated(), 0; broker.Sleep(ctx, trimEvery); {
		now := allocated()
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
