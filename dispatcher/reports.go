package dispatcher

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// The processors are overloaded if more than busyUnits of capacity are in use, and a sleep of a
	// millisecond takes longer than slowWake.
	busyUnits = 128
	slowWake  = 2500 * time.Microsecond
	// longestDelay bounds how long a report is held back.
	longestDelay = 100 * time.Millisecond
)

// readReports tells the routers how far the lanes have been read. They write only so much ahead of
// that for a tenant with many deliveries, so a lane stays short for the others.
type readReports struct {
	// due has the last page that each lane has read, or 0 if there is nothing to report.
	due  [model.Lanes]atomic.Uint64
	wake chan struct{}
}

func (r *readReports) add(lane int, seq uint64) {
	r.due[lane].Store(seq)
	signal(r.wake)
}

// reportReads sends the reports. It holds them back while requests queue for the processors, since
// every other tenant's request would wait behind those.
func (d *Dispatcher) reportReads(ctx context.Context) {
	for {
		select {
		case <-d.reads.wake:
		case <-ctx.Done():
			return
		}
		for began := time.Now(); d.overloaded() && time.Since(began) < longestDelay; {
			continue
		}
		for lane := range d.reads.due {
			if seq := d.reads.due[lane].Swap(0); seq != 0 {
				d.b.Lanes.ReportRead(d.cfg.Region, model.LaneRead{Lane: lane, Seq: seq})
			}
		}
	}
}

// overloaded takes a millisecond to find out, or longer if the answer is yes.
func (d *Dispatcher) overloaded() bool {
	if d.capacity.used() <= busyUnits {
		return false
	}
	began := time.Now()
	time.Sleep(time.Millisecond)
	return time.Since(began) > slowWake
}
