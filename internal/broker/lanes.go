package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Lanes holds each region's lanes: logs of pages, which carry first attempts from the router to
// the dispatchers. Nothing acknowledges a page. Dispatchers store their Progress, and the router
// trims what that covers.
type Lanes site

// LanePage is one message of a lane.
type LanePage struct {
	Mark    model.Mark
	Entries []model.LaneEntry
}

const (
	// laneWindow is how far each lane is read ahead. All of a region's together stay below the
	// 64 MiB that a server buffers for one client.
	laneWindow = 3 << 20
	laneBatch  = 8
)

func (ls Lanes) stream(region string) stream.Stream {
	return ls.accounts.region(region).Stream(lanesStream(region))
}

func decodeLanePage(region string, m stream.Message) (LanePage, error) {
	lane, err := strconv.Atoi(stream.LastToken(m.Subject))
	if err != nil {
		return LanePage{}, fmt.Errorf("%s is no lane", m.Subject)
	}
	entries, err := model.DecodeLanePage(region, lane, m.Data)
	return LanePage{m.Mark(), entries}, err
}

func eachPage(region string, handle func(LanePage) error) func([]stream.Message) error {
	return func(msgs []stream.Message) error {
		for _, m := range msgs {
			page, err := decodeLanePage(region, m)
			if !errors.Is(err, model.ErrNewerFormat) {
				page.Mark = m.Mark()
				err = handle(page) // one that is damaged has no entries, and the hub queues those again
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// Follow hands over a lane's pages from sequence from on, in order, until ctx ends or handle
// fails. It returns stream.ErrRewound if the lane has lost a page that was handed over.
func (ls Lanes) Follow(ctx context.Context, region string, lane int, from uint64, handle func(LanePage) error) error {
	cfg := stream.FollowConfig{Subject: laneSubject(region, lane), From: from, Batch: laneBatch, Window: laneWindow, Strict: true}
	return ls.stream(region).Follow(ctx, cfg, eachPage(region, handle))
}

// scan hands over the pages that a lane has now, from sequence from on.
func (ls Lanes) scan(ctx context.Context, region string, lane int, from uint64, handle func(LanePage) error) error {
	s, subject := ls.stream(region), laneSubject(region, lane)
	last, err := position(s.Last(ctx, subject))
	if err != nil {
		return err
	}
	return s.ScanThrough(ctx, subject, max(from, 1), last, eachPage(region, handle))
}

// EachOpen calls visit for each delivery in a lane that is not done.
func (ls Lanes) EachOpen(ctx context.Context, region string, lane int, visit func(*model.Delivery)) error {
	known, err := Progress(ls).readable(ctx, region, lane)
	if err != nil {
		return err
	}
	return ls.scan(ctx, region, lane, known.FirstOpen, func(page LanePage) error {
		for i := range page.Entries {
			if e := &page.Entries[i]; !e.Notice && !known.Lanes.Done(page.Mark, i) {
				visit(&e.Delivery)
			}
		}
		return nil
	})
}

func readSubject(region string) string { return regionSubject(region, "read") }

// ReportRead tells the routers how far a dispatcher has read. A report that is lost is made up for by the next.
func (ls Lanes) ReportRead(region string, read model.LaneRead) {
	if err := ls.conn.Publish(readSubject(region), model.Encode(read)); err != nil {
		ls.conn.Log().Debug("cannot tell the routers how far the lanes are read", "error", err)
	}
}

// OnRead calls handle with each report of a region's dispatchers, until stop is called.
func (ls Lanes) OnRead(region string, handle func(model.LaneRead)) (stop func()) {
	return ls.accounts.region(region).Subscribe(readSubject(region), func(m stream.Signal) {
		if read, _, err := model.Decode[model.LaneRead](m.Data); err == nil && 0 <= read.Lane && read.Lane < model.Lanes {
			handle(read)
		}
	})
}

// AwaitEndpoints returns once a region's copy of its endpoints has every change up to a revision
// of the registry, so that a dispatcher finds what a delivery names. It returns the copy's revision.
func (ls Lanes) AwaitEndpoints(ctx context.Context, region string, revision uint64) (uint64, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		m, err := Endpoints(ls).stream(region).Last(ctx, regionSubject(region, "endpoints.*"))
		if err != nil && !errors.Is(err, stream.ErrNotFound) {
			return 0, err
		}
		if last, _, err := model.Decode[model.EndpointCopy](m.Data); err == nil && last.Source.Seq >= revision {
			return last.Source.Seq, nil
		}
		if !retry.Sleep(ctx, pause) {
			return 0, fmt.Errorf("the region's copy of its endpoints is behind: %w", ctx.Err())
		}
	}
}

// Span says how much a region's lanes hold, done or not.
func (ls Lanes) Span(ctx context.Context, region string) (stream.Span, error) {
	return ls.stream(region).Span(ctx)
}

// Evacuate moves one endpoint's deliveries from its lane to its own queue, as its dispatcher
// would. It is for a region that has no dispatcher.
func (ls Lanes) Evacuate(ctx context.Context, q model.Queue) error {
	known, err := Progress(ls).readable(ctx, q.Region, q.Lane())
	if err != nil {
		return err
	}
	report := model.LaneProgress{Lane: q.Lane(), After: known.FirstOpen - 1}
	var (
		batch []model.Delivery
		size  int
	)
	flush := func() error {
		if len(batch) > 0 {
			// Only a writer's last progress counts, and this one speaks of its own pages only.
			mover := Queues(ls).NewMover(q.Region, q.Lane(), model.NewID(""))
			if _, err := mover.Move(ctx, batch, model.Progress{Lanes: []model.LaneProgress{report}}); err != nil {
				return err
			}
		}
		report.After, report.Open = report.Through.Seq, nil
		batch, size = nil, 0
		return nil
	}
	err = ls.scan(ctx, q.Region, q.Lane(), known.FirstOpen, func(page LanePage) error {
		open := model.AllBits(len(page.Entries))
		for i, e := range page.Entries {
			if e.Queue.Endpoint != q.Endpoint {
				continue
			}
			open.Clear(i)
			if !e.Notice && !known.Lanes.Done(page.Mark, i) {
				batch = append(batch, e.Delivery)
				size += len(e.Event.Bytes)
			}
		}
		report.Through = page.Mark
		if !open.Empty() {
			report.Open = append(report.Open, model.OpenPage{Seq: page.Mark.Seq, Entries: open})
		}
		// A page has at most 512 entries, so the next one still fits in the batch.
		if len(batch) > MaxMove-512 || size > MaxMoveBytes || len(report.Open) > 2000 {
			return flush()
		}
		return nil
	})
	if err != nil {
		return err
	}
	return flush()
}
