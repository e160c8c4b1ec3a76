package router

import (
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// A window holds what the dispatchers read in a round trip and windowTime, and at least minWindow.
	windowTime   = 25 * time.Millisecond
	minWindow    = 500
	maxRoundTrip = 300 * time.Millisecond
	// rateSpan is the time over which the rate of reading is measured.
	rateSpan = 250 * time.Millisecond
	// silentAfter is how long a report is awaited before a lane is taken to have no dispatcher.
	silentAfter = 2 * time.Second
)

// window bounds the weight of the entries that wait unread in a region's lanes. A lane is first
// in, first out, so a tenant that filled it would delay all others. A lane with no dispatcher does
// not count: its deliveries wait there, as a backlog that can be seen. The zero value is ready.
type window struct {
	mu    sync.Mutex // guards the rest
	lanes [model.Lanes]laneWindow
	// closed is set from when the window is full until half of it is free, so that rounds stay large.
	closed bool

	// roundTrip is the shortest time from a write to its report, or 0 before the first.
	roundTrip time.Duration
	perSecond float64
	// counted is the weight that has been reported as read since countedSince.
	counted      int
	countedSince time.Time
}

type laneWindow struct {
	pages []unreadPage
	// unread is the weight of pages, and unwritten that of the round under way.
	unread, unwritten int
	lastRead          uint64
	// due is when a report became due, or the last one came.
	due    time.Time
	silent bool
}

type unreadPage struct {
	seq     uint64
	weight  int
	written time.Time
}

// add counts an entry of the round under way.
func (w *window) add(lane, weight int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lanes[lane].unwritten += weight
}

// written replaces what add has counted with the round's pages.
func (w *window) written(pages []broker.WrittenPage, now time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range w.lanes {
		w.lanes[i].unwritten = 0
		w.lanes[i].checkSilence(now)
	}
	for _, page := range pages {
		l := &w.lanes[page.Lane]
		switch {
		case l.silent:
		case page.Seq <= l.lastRead: // the report came before the write's confirmation
			w.count(page.Weight, now, now)
		default:
			if l.unread < model.ReportWeight {
				l.due = now
			}
			l.pages = append(l.pages, unreadPage{page.Seq, page.Weight, now})
			l.unread += page.Weight
		}
	}
	w.reopen()
}

// read takes a dispatcher's report, and says whether that has opened the window.
func (w *window) read(report model.LaneRead, now time.Time) (opened bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	l := &w.lanes[report.Lane]
	l.lastRead = report.Seq
	l.due = now
	l.silent = false
	for len(l.pages) > 0 && l.pages[0].seq <= report.Seq {
		w.count(l.pages[0].weight, l.pages[0].written, now)
		l.unread -= l.pages[0].weight
		l.pages = l.pages[1:]
	}
	return w.reopen()
}

// count measures the round trip and the rate by a page that has been read.
func (w *window) count(weight int, written, now time.Time) {
	took := min(max(now.Sub(written), time.Microsecond), maxRoundTrip)
	if w.roundTrip == 0 || took < w.roundTrip {
		w.roundTrip = took
	}
	w.counted += weight
	if span := now.Sub(w.countedSince); span >= rateSpan {
		w.perSecond = float64(w.counted) / span.Seconds()
		w.counted = 0
		w.countedSince = now
	}
}

// full reports whether a tenant with much to write should wait.
func (w *window) full(now time.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		for i := range w.lanes {
			w.lanes[i].checkSilence(now)
		}
		w.reopen()
	}
	w.closed = w.closed || w.used() >= w.size()
	return w.closed
}

func (w *window) reopen() bool {
	if !w.closed || w.used() > w.size()/2 {
		return false
	}
	w.closed = false
	return true
}

func (w *window) size() int {
	return max(minWindow, int(w.perSecond*(w.roundTrip+windowTime).Seconds()))
}

// used leaves out as much of each lane as its dispatcher can have read without a report.
func (w *window) used() int {
	used := 0
	for i := range w.lanes {
		if l := &w.lanes[i]; !l.silent {
			used += max(l.unread+l.unwritten-model.ReportWeight, 0)
		}
	}
	return used
}

func (l *laneWindow) checkSilence(now time.Time) {
	if l.unread >= model.ReportWeight && now.Sub(l.due) > silentAfter {
		*l = laneWindow{silent: true}
	}
}
