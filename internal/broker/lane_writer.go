package broker

import (
	"context"
	"errors"
	"maps"
	"sync/atomic"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// LaneWriter appends to a region's lanes so that each delivery is there once, across failed
// writes and changes of router.
//
// Every page names the sequence before it, so the write of a router that has been replaced
// fails. After any failure the writer reads what was stored, by itself or another, and leaves
// those deliveries out. It is for one goroutine at a time, but for Recorded.
type LaneWriter struct {
	region string
	stream stream.Stream
	last   uint64 // the stream's last sequence
	unsure bool   // the stream may have more than that
	// stored holds the deliveries that are in a lane and whose routes are not recorded.
	stored   map[laneDelivery]struct{}
	recorded atomic.Uint64
}

// laneDelivery has the event's time because a sequence can be given out again after a power cut.
type laneDelivery struct {
	seq      uint64
	at       int64
	endpoint string
}

func identify(d *model.Delivery) laneDelivery {
	return laneDelivery{d.Event.Seq, d.Event.At.UnixMicro(), d.Queue.Endpoint}
}

// NewWriter reads the pages that an earlier router wrote for events after routed. They are the
// last in the stream, with no gap, since a page is not trimmed before its routes are recorded.
func (ls Lanes) NewWriter(ctx context.Context, region string, routed uint64) (*LaneWriter, error) {
	w := &LaneWriter{region: region, stream: ls.stream(region), stored: map[laneDelivery]struct{}{}}
	span, err := w.stream.Span(ctx)
	if err != nil {
		return nil, err
	}
	w.last = span.Last
	seq := span.Last
	for ; seq > 0; seq-- {
		m, err := w.stream.Get(ctx, seq)
		if errors.Is(err, stream.ErrNotFound) {
			break
		}
		if err != nil {
			return nil, err
		}
		latest, err := w.note(m)
		if err != nil {
			return nil, err
		}
		if latest != 0 && latest <= routed {
			break
		}
	}
	w.recorded.Store(seq)
	w.Routed(routed, w.last)
	return w, nil
}

// note remembers a page's deliveries, and returns its highest event sequence.
func (w *LaneWriter) note(m stream.Message) (latest uint64, err error) {
	page, err := decodeLanePage(w.region, m)
	for _, e := range page.Entries {
		latest = max(latest, e.Event.Seq)
		if !e.Notice {
			w.stored[identify(&e.Delivery)] = struct{}{}
		}
	}
	return latest, err
}

// Has reports whether a delivery is known to be in its lane already.
func (w *LaneWriter) Has(d *model.Delivery) bool {
	if len(w.stored) == 0 {
		return false
	}
	_, ok := w.stored[identify(d)]
	return ok
}

// Write appends entries to their lanes, each lane's in order. After an error, call it again with the same.
func (w *LaneWriter) Write(ctx context.Context, entries []model.LaneEntry) error {
	if w.unsure {
		if err := w.catchUp(ctx); err != nil {
			return err
		}
	}
	var lanes [model.Lanes][]model.LaneEntry
	for _, e := range entries {
		if e.Notice || !w.Has(&e.Delivery) {
			lanes[e.Queue.Lane()] = append(lanes[e.Queue.Lane()], e)
		}
	}
	var pages []stream.Outgoing
	for lane, rest := range lanes {
		for len(rest) > 0 {
			page, n := model.EncodeLanePage(rest)
			pages = append(pages, stream.Outgoing{Subject: laneSubject(w.region, lane), Body: page})
			rest = rest[n:]
		}
	}
	if err := w.stream.AppendAfter(ctx, w.last, pages); err != nil {
		w.unsure = true
		return err
	}
	w.last += uint64(len(pages))
	return nil
}

func (w *LaneWriter) catchUp(ctx context.Context) error {
	span, err := w.stream.Span(ctx)
	if err != nil {
		return err
	}
	err = w.stream.ScanThrough(ctx, regionSubject(w.region, "lane.>"), w.last+1, span.Last, func(msgs []stream.Message) error {
		for _, m := range msgs {
			if _, err := w.note(m); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	w.last = span.Last
	w.unsure = false
	return nil
}

// Last is the sequence of the last page that the writer knows of.
func (w *LaneWriter) Last() uint64 { return w.last }

// Routed tells the writer that the routes of all events up to seq are recorded. page is what
// Last returned when it had been given those events and no later one.
func (w *LaneWriter) Routed(seq, page uint64) {
	maps.DeleteFunc(w.stored, func(d laneDelivery, _ struct{}) bool { return d.seq <= seq })
	if len(w.stored) == 0 {
		w.recorded.Store(page)
	}
}

// Recorded is the sequence up to which no later router needs to read the pages.
func (w *LaneWriter) Recorded() uint64 { return w.recorded.Load() }
