package broker

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
	"unique"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Backlogs counts the deliveries that wait, in lanes and in own queues. A delivery that is moving
// from one to the other may be counted twice for a moment, and is never missed.
type Backlogs struct {
	site site

	mu    sync.Mutex // guards lanes
	lanes map[laneID]*laneCensus
}

type laneID struct {
	region string
	lane   int
}

// laneCensus remembers whose deliveries a lane's open pages hold, so that each page is read once
// even when a region has had no dispatcher for hours.
type laneCensus struct {
	mu    sync.Mutex // held through a count; guards pages
	pages []pageCensus
}

type pageCensus struct {
	mark   model.Mark
	queued time.Time
	// endpoints has the zero Handle for a notice.
	endpoints []unique.Handle[string]
}

// RegionBacklog is what waits in a region.
type RegionBacklog struct {
	model.Backlog
	// Endpoints has the count of each endpoint that has any.
	Endpoints map[string]uint64
}

// OfRegion measures a region.
func (bs *Backlogs) OfRegion(ctx context.Context, region string) (RegionBacklog, error) {
	total := RegionBacklog{Endpoints: map[string]uint64{}}
	reports, err := Progress(bs.site).reports(ctx, region, allLanes()...)
	if err != nil {
		return total, err
	}
	span, err := Lanes(bs.site).Span(ctx, region)
	if err != nil {
		return total, err
	}
	for lane := range model.Lanes {
		start, err := Progress(bs.site).start(ctx, region, lane, reports, span)
		if err != nil {
			return total, err
		}
		err = bs.eachOpen(ctx, laneID{region, lane}, start, func(endpoint string, queued time.Time) {
			total.Add(model.Backlog{Count: 1, Oldest: queued})
			total.Endpoints[endpoint]++
		})
		if err != nil {
			return total, err
		}
	}
	for i := range QueueStreams {
		queued, counts, err := Queues(bs.site).backlog(ctx, model.Queue{Region: region, Shard: i}, regionSubject(region, "own.>"))
		if err != nil {
			return total, err
		}
		total.Add(queued)
		for endpoint, n := range counts {
			total.Endpoints[endpoint] += n
		}
	}
	return total, nil
}

// OfEndpoint measures one endpoint.
func (bs *Backlogs) OfEndpoint(ctx context.Context, q model.Queue) (model.Backlog, error) {
	backlog, err := bs.InLane(ctx, q)
	if err != nil {
		return backlog, err
	}
	queued, _, err := Queues(bs.site).backlog(ctx, q, queueSubject(q))
	backlog.Add(queued)
	return backlog, err
}

// InLane measures what an endpoint has in its lane.
func (bs *Backlogs) InLane(ctx context.Context, q model.Queue) (model.Backlog, error) {
	var backlog model.Backlog
	_, err := Lanes(bs.site).stream(q.Region).Next(ctx, laneSubject(q.Region, q.Lane()), 1)
	if errors.Is(err, stream.ErrNotFound) {
		return backlog, nil
	}
	if err != nil {
		return backlog, err
	}
	start, err := Progress(bs.site).readable(ctx, q.Region, q.Lane())
	if err != nil {
		return backlog, err
	}
	err = bs.eachOpen(ctx, laneID{q.Region, q.Lane()}, start, func(endpoint string, queued time.Time) {
		if endpoint == q.Endpoint {
			backlog.Add(model.Backlog{Count: 1, Oldest: queued})
		}
	})
	return backlog, err
}

// eachOpen calls visit for each delivery of a lane that is not done.
func (bs *Backlogs) eachOpen(ctx context.Context, id laneID, start LaneStart, visit func(endpoint string, queued time.Time)) error {
	census := bs.census(id)
	census.mu.Lock()
	defer census.mu.Unlock()
	if err := census.update(ctx, Lanes(bs.site), id, start); err != nil {
		return err
	}
	for _, page := range census.pages {
		for i, endpoint := range page.endpoints {
			if endpoint != (unique.Handle[string]{}) && !start.Lanes.Done(page.mark, i) {
				visit(endpoint.Value(), page.queued)
			}
		}
	}
	return nil
}

func (bs *Backlogs) census(id laneID) *laneCensus {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	if bs.lanes == nil {
		bs.lanes = map[laneID]*laneCensus{}
	}
	if bs.lanes[id] == nil {
		bs.lanes[id] = new(laneCensus)
	}
	return bs.lanes[id]
}

// update drops the pages that are done or gone, and reads the new ones.
func (c *laneCensus) update(ctx context.Context, lanes Lanes, id laneID, start LaneStart) error {
	c.pages = slices.DeleteFunc(c.pages, func(p pageCensus) bool { return p.mark.Seq < start.FirstOpen })
	from := start.FirstOpen
	if n := len(c.pages); n > 0 {
		// Pages can have been trimmed with their progress, or lost with the stream's end.
		s := lanes.stream(id.region)
		first, err := position(s.Next(ctx, laneSubject(id.region, id.lane), from))
		if err != nil {
			return err
		}
		last := c.pages[n-1].mark
		held, err := s.Holds(ctx, last)
		if err != nil {
			return err
		}
		c.pages = slices.DeleteFunc(c.pages, func(p pageCensus) bool { return !held || p.mark.Seq < first })
		if held {
			from = last.Seq + 1
		}
	}
	if from > start.Last {
		return nil
	}
	return lanes.scan(ctx, id.region, id.lane, from, func(page LanePage) error {
		p := pageCensus{mark: page.Mark, endpoints: make([]unique.Handle[string], len(page.Entries))}
		for i, e := range page.Entries {
			if !e.Notice {
				p.endpoints[i] = unique.Make(e.Queue.Endpoint)
				p.queued = e.QueuedAt
			}
		}
		c.pages = append(c.pages, p)
		return nil
	})
}
