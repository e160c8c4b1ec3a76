package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Progress reads what dispatchers have done with a region's lanes, and trims what that covers.
//
// Each run of a dispatcher stores its whole model.Progress with every write: with its results,
// and with its moves. So its last message in each of those streams is all that has to be read.
type Progress site

// report is one writer's last progress in one stream.
type report struct {
	model.Progress
	stream  stream.Name
	subject string
	mark    model.Mark
	// newer is set if a later release wrote it. It then says nothing here.
	newer bool
}

// LaneStart is where the next reader of a lane starts.
type LaneStart struct {
	// FirstOpen is a sequence below which every page is done, and Last the last of any lane.
	FirstOpen, Last uint64
	Lanes           model.LaneReports
	Finished        []model.Finished
	// newer is set if a later release's progress was left out.
	newer bool
}

// reports reads the reports that can speak of the given lanes.
func (p Progress) reports(ctx context.Context, region string, lanes ...int) ([]report, error) {
	filters := map[stream.Name]string{resultsStream(region): progressSubject(region, "*")}
	for _, lane := range lanes {
		filters[queuesStream(region, lane)] = movedSubject(region, lane, "*")
	}
	var (
		mu      sync.Mutex // guards reports
		reports []report
		g       errgroup.Group
	)
	for name, filter := range filters {
		g.Go(func() error {
			msgs, err := p.accounts.region(region).Stream(name).LastOfEach(ctx, filter)
			mu.Lock()
			defer mu.Unlock()
			for _, m := range msgs {
				progress, _, decodeErr := model.Decode[model.Progress](m.Data)
				if decodeErr != nil { // it then says nothing, which can cause repeats and no loss
					p.conn.Log().Error("ignored a dispatcher's progress that cannot be read", "stream", name, "sequence", m.Seq)
					progress = model.Progress{}
				}
				reports = append(reports, report{progress, name, m.Subject, m.Mark(), errors.Is(decodeErr, model.ErrNewerFormat)})
			}
			return err
		})
	}
	err := g.Wait()
	return reports, err
}

// OfLane reads, from the leaders, what is known of a lane.
func (p Progress) OfLane(ctx context.Context, region string, lane int) (LaneStart, error) {
	start, err := p.readable(ctx, region, lane)
	if err == nil && start.newer {
		err = fmt.Errorf("the progress of lane %d: %w", lane, model.ErrNewerFormat)
	}
	return start, err
}

// readable is OfLane for a hub, which no edge may be able to stop: it does without what it cannot read.
func (p Progress) readable(ctx context.Context, region string, lane int) (LaneStart, error) {
	reports, err := p.reports(ctx, region, lane)
	if err != nil {
		return LaneStart{}, err
	}
	// A report is dropped after its pages are trimmed, so the span is read second.
	span, err := Lanes(p).Span(ctx, region)
	if err != nil {
		return LaneStart{}, err
	}
	return p.start(ctx, region, lane, reports, span)
}

func (p Progress) start(ctx context.Context, region string, lane int, reports []report, span stream.Span) (LaneStart, error) {
	start := LaneStart{Last: span.Last}
	var verified model.LaneReports
	for _, r := range reports {
		start.newer = start.newer || r.newer
		for _, f := range r.Finished {
			if f.Queue.Lane() == lane {
				start.Finished = append(start.Finished, f)
			}
		}
		for _, l := range r.Lanes {
			if l.Lane != lane || l.Through.Seq < max(span.First, 1) {
				continue
			}
			start.Lanes = append(start.Lanes, l)
			held, err := Lanes(p).stream(region).Holds(ctx, l.Through)
			if err != nil {
				return start, err
			}
			if held {
				verified = append(verified, l)
			}
		}
	}
	start.FirstOpen = verified.FirstOpen(max(span.First, 1))
	return start, nil
}

// stuckAfter is how old the first page must be for lanes to be trimmed one by one. That costs
// more than cutting the stream's head off, and keeps one lane without an owner from filling the disk.
const stuckAfter = time.Minute

// restingAfter is how old the progress in a live writer's last results must be to be removed once
// it is useless. Until then it keeps its file on the disk, with the payloads of dead letters in it.
// The progress of a live writer's moves always stays, since its Mover reads it after a failure.
const restingAfter = 5 * time.Second

// Trim removes the pages up to recorded that are done, and the progress that has become useless.
// live reports whether a writer may still write. collected is the last result that the hub has taken.
func (p Progress) Trim(ctx context.Context, region string, recorded, collected uint64, live func(writer string) bool) error {
	return p.trimAt(ctx, time.Now(), region, recorded, collected, live)
}

func (p Progress) trimAt(ctx context.Context, now time.Time, region string, recorded, collected uint64, live func(writer string) bool) error {
	reports, err := p.reports(ctx, region, allLanes()...)
	if err != nil {
		return err
	}
	first, err := p.trimLanes(ctx, now, region, reports, recorded)
	if err != nil {
		return err
	}
	for _, r := range reports {
		if r.newer {
			continue
		}
		before := r.mark.Seq
		resting := r.stream == resultsStream(region) && now.Sub(time.Unix(0, int64(r.mark.At))) > restingAfter
		if resting || !live(stream.LastToken(r.subject)) {
			spent, err := p.spend(ctx, region, r, first)
			if err != nil {
				return err
			}
			if spent {
				before++
			}
		}
		if r.stream == resultsStream(region) {
			before = min(before, collected+1)
		}
		if err := p.accounts.region(region).Stream(r.stream).Purge(ctx, r.subject, before); err != nil {
			return err
		}
	}
	return nil
}

func allLanes() []int {
	lanes := make([]int, model.Lanes)
	for i := range lanes {
		lanes[i] = i
	}
	return lanes
}

// firstPages says where each lane begins.
type firstPages struct {
	// open is the first page that may not be done, or the zero Mark.
	open [model.Lanes]model.Mark
	// trimmed is the sequence below which each lane has no page.
	trimmed [model.Lanes]uint64
}

func (p Progress) trimLanes(ctx context.Context, now time.Time, region string, reports []report, recorded uint64) (firstPages, error) {
	var first firstPages
	s := Lanes(p).stream(region)
	span, err := s.Span(ctx)
	if err != nil {
		return first, err
	}
	var bounds [model.Lanes]uint64
	for lane := range bounds {
		bounds[lane] = min(recorded, span.Last) + 1
		if span.Messages == 0 {
			continue
		}
		start, err := p.start(ctx, region, lane, reports, span)
		if err != nil {
			return first, err
		}
		m, err := s.Next(ctx, laneSubject(region, lane), start.FirstOpen)
		if err == nil {
			first.open[lane] = m.Mark()
			bounds[lane] = min(bounds[lane], m.Seq)
		} else if !errors.Is(err, stream.ErrNotFound) {
			return first, err
		}
	}
	lowest := slices.Min(bounds[:])
	if span.Messages > 0 && lowest > span.First {
		if err := s.Purge(ctx, "", lowest); err != nil {
			return first, err
		}
	}
	stuck := span.Messages > 0 && lowest <= span.First && now.Sub(span.FirstAt) > stuckAfter
	for lane, bound := range bounds {
		first.trimmed[lane] = lowest
		if stuck && bound > lowest {
			if err := s.Purge(ctx, laneSubject(region, lane), bound); err != nil {
				return first, err
			}
			first.trimmed[lane] = bound
		}
	}
	return first, nil
}

// spend finishes the removals that a writer who has gone or rests left undone, and reports whether its
// report speaks only of what is no longer stored.
func (p Progress) spend(ctx context.Context, region string, r report, first firstPages) (bool, error) {
	spent := !slices.ContainsFunc(r.Lanes, func(l model.LaneProgress) bool {
		return l.Through.Seq >= first.trimmed[uint(l.Lane)%model.Lanes]
	})
	checked := map[model.Queue]bool{}
	for _, f := range r.Finished {
		f.Queue.Shard = int(uint(f.Queue.Shard) % model.Lanes)
		if !model.IsID(model.EndpointPrefix, f.Queue.Endpoint) {
			continue
		}
		if f.Position != 0 {
			if err := Queues(p).RemoveFinished(ctx, region, f); err != nil {
				return false, err
			}
			continue
		}
		if !spent || checked[f.Queue] {
			continue
		}
		// Its place is not known, so the report is kept while anything as old could be it.
		checked[f.Queue] = true
		q := model.Queue{Region: region, Shard: f.Queue.Shard, Endpoint: f.Queue.Endpoint}
		head, err := Queues(p).QueuedFrom(ctx, q, 1, 1)
		if err != nil {
			return false, err
		}
		page := first.open[q.Lane()]
		inLane := page.Seq != 0 && page.At <= r.mark.At
		inQueue := len(head) > 0 && uint64(head[0].QueuedAt.UnixNano()) <= r.mark.At
		spent = !inLane && !inQueue
	}
	return spent, nil
}
