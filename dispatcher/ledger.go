package dispatcher

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// maxListed bounds the finished deliveries that go with every write of results. Past it, a
	// delivery counts as unrecorded until it has left its queue. An ordered endpoint's are listed
	// for longer, since removals can overtake each other.
	maxListed        = 1024
	maxListedOrdered = 8192
	// keepEnded is how long the progress of a lane is still reported after it was handed over.
	// By then its next owner has reported at least as much.
	keepEnded = 5 * time.Minute
)

// ledger is the dispatcher's progress as far as it is stored. Every write of results or moves
// carries a copy that also counts what that write adds.
type ledger struct {
	mu       sync.Mutex // guards the rest, and every laneLedger and page
	lanes    []*laneLedger
	finished map[*item]model.Finished
}

// laneLedger is the progress of one lease of a lane.
type laneLedger struct {
	lane    int
	through model.Mark // the last page of which anything has been done
	pages   []*page    // those that have been read and are not wholly done, in order
	ended   time.Time
}

type page struct {
	lane *laneLedger
	mark model.Mark
	open model.Bits
}

// entry is a delivery's place in its lane. The zero value is none.
type entry struct {
	page  *page
	index int
}

// reached stands for e's page in a report, without counting any entry as done.
func (e entry) reached() entry { return entry{e.page, -1} }

func (g *ledger) begin(lane int) *laneLedger {
	g.mu.Lock()
	defer g.mu.Unlock()
	l := &laneLedger{lane: lane}
	g.lanes = append(g.lanes, l)
	return l
}

func (g *ledger) end(l *laneLedger) {
	g.mu.Lock()
	defer g.mu.Unlock()
	l.ended = time.Now()
}

// inherit notes that earlier owners have done every page of a lane up to a mark.
func (g *ledger) inherit(l *laneLedger, through model.Mark) {
	g.mu.Lock()
	defer g.mu.Unlock()
	l.through = through
}

// read adds a page whose entries are all open.
func (g *ledger) read(l *laneLedger, mark model.Mark, entries int) *page {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := &page{lane: l, mark: mark, open: model.AllBits(entries)}
	l.pages = append(l.pages, p)
	return p
}

// done closes entries whose results or moves are stored, or that need neither.
func (g *ledger) done(entries ...entry) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, e := range entries {
		if e.index >= 0 {
			e.page.open.Clear(e.index)
		}
		if l := e.page.lane; e.page.mark.Seq > l.through.Seq {
			l.through = e.page.mark
		}
	}
}

// lanesWith returns the progress of the lanes that keep selects, as it will be once entries are done.
func (g *ledger) lanesWith(entries []entry, keep func(lane int) bool) []model.LaneProgress {
	g.mu.Lock()
	defer g.mu.Unlock()
	changed := map[*page]model.Bits{}
	for _, e := range entries {
		if changed[e.page] == nil {
			changed[e.page] = slices.Clone(e.page.open)
		}
		if e.index >= 0 {
			changed[e.page].Clear(e.index)
		}
	}
	g.lanes = slices.DeleteFunc(g.lanes, func(l *laneLedger) bool { return !l.ended.IsZero() && time.Since(l.ended) > keepEnded })
	var lanes []model.LaneProgress
	for _, l := range g.lanes {
		if !keep(l.lane) {
			continue
		}
		if report := l.report(changed); report.Through.Seq != 0 {
			lanes = append(lanes, report)
		}
	}
	return lanes
}

func (l *laneLedger) report(changed map[*page]model.Bits) model.LaneProgress {
	report := model.LaneProgress{Lane: l.lane, Through: l.through}
	for p := range changed {
		if p.lane == l && p.mark.Seq > report.Through.Seq {
			report.Through = p.mark
		}
	}
	l.pages = slices.DeleteFunc(l.pages, func(p *page) bool { return p.open.Empty() })
	for _, p := range l.pages {
		if p.mark.Seq > report.Through.Seq {
			break
		}
		open := changed[p]
		if open == nil {
			open = slices.Clone(p.open)
		}
		if !open.Empty() {
			report.Open = append(report.Open, model.OpenPage{Seq: p.mark.Seq, Entries: open})
		}
	}
	return report
}

// list adds the finished deliveries of results that are about to be written, as far as there is
// space, and returns all that are listed.
func (g *ledger) list(results []*result) []model.Finished {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.finished == nil {
		g.finished = map[*item]model.Finished{}
	}
	for _, r := range results {
		r.listed = r.queued && r.final() && (len(g.finished) < maxListed || r.ordered && len(g.finished) < maxListedOrdered)
		if r.listed {
			g.finished[r.item] = r.finished()
		}
	}
	return slices.Collect(maps.Values(g.finished))
}

// unlist forgets a finished delivery that has left its queue.
func (g *ledger) unlist(it *item) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.finished, it)
}
