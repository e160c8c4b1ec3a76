package broker

import (
	"context"
	"errors"
	"maps"
	"strconv"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// LaneWriter appends to a region's lanes so that each delivery is there once, across failed
// writes and changes of router. Several write to a region at once, each on subjects of its own.
// It is for one goroutine at a time.
//
// Every write names the writer's last message. So any other message on its subjects is a fence: it
// makes the writes that are under way fail. A router fences the earlier owners of its shares, and
// after a failure itself. It then reads what was stored before the fence, and leaves those deliveries out.
type LaneWriter struct {
	region, id string
	stream     stream.Stream
	held       func() bool
	last       uint64 // the sequence of the writer's last message
	sure       bool   // it has no later one
	// stored has the tenant of each delivery that is in a lane and may be given to Write again.
	stored map[laneDelivery]string
}

// ErrLapsed reports that a router's lease has lapsed, so that another may have its work.
var ErrLapsed = errors.New("the router's lease has lapsed")

// fenceToken stands in a fence's subject where a page has its lane.
const fenceToken = "fence"

// laneDelivery has the event's time because a sequence can be given out again after a power cut.
type laneDelivery struct {
	seq      uint64
	at       int64
	endpoint string
}

func identify(d *model.Delivery) laneDelivery {
	return laneDelivery{d.Event.Seq, d.Event.At.UnixMicro(), d.Queue.Endpoint}
}

// NewWriter returns the writer named id, which must be new. It writes only while held returns true.
func (ls Lanes) NewWriter(region, id string, held func() bool) *LaneWriter {
	return &LaneWriter{region: region, id: id, stream: ls.stream(region), held: held, stored: map[laneDelivery]string{}}
}

// Inherit fences an earlier writer, and remembers its deliveries of the events that will be routed again.
func (w *LaneWriter) Inherit(ctx context.Context, earlier model.Writer, again func(*model.Event) bool) error {
	_, err := w.fence(ctx, earlier.Router, earlier.After, again)
	return err
}

// Open makes sure of what this writer has stored. Write calls it when need be.
func (w *LaneWriter) Open(ctx context.Context) error {
	if w.sure {
		return nil
	}
	last, err := w.fence(ctx, w.id, w.last, func(*model.Event) bool { return true })
	if err != nil {
		return err
	}
	w.last = last
	w.sure = true
	return nil
}

// fence stores a fence on a writer's subjects, reads its pages after a sequence, and returns the fence's sequence.
func (w *LaneWriter) fence(ctx context.Context, writer string, after uint64, wanted func(*model.Event) bool) (uint64, error) {
	if !w.held() {
		return 0, ErrLapsed
	}
	subjects := writerSubject(w.region, writer, "*")
	last, err := position(w.stream.Last(ctx, subjects))
	if err != nil {
		return 0, err
	}
	// A cluster orders two writes only if both name a last message on the same subjects.
	seqs, err := w.stream.AppendAfter(ctx, subjects, last, []stream.Outgoing{{Subject: writerSubject(w.region, writer, fenceToken)}})
	if err != nil {
		return 0, err
	}
	return seqs[0], w.stream.ScanThrough(ctx, subjects, after+1, last, func(msgs []stream.Message) error {
		for _, m := range msgs {
			w.note(m, wanted)
		}
		return nil
	})
}

// note remembers a page's deliveries. It passes over what it cannot read, which can cause repeats and no loss.
func (w *LaneWriter) note(m stream.Message, wanted func(*model.Event) bool) {
	page, err := decodeLanePage(w.region, m)
	if err != nil {
		return
	}
	for i := range page.Entries {
		if e := &page.Entries[i]; !e.Notice && wanted(e.Event) {
			w.stored[identify(&e.Delivery)] = e.Event.Tenant
		}
	}
}

// Has reports whether a delivery is known to be in its lane already.
func (w *LaneWriter) Has(d *model.Delivery) bool {
	if len(w.stored) == 0 {
		return false
	}
	_, ok := w.stored[identify(d)]
	return ok
}

// Forget drops the remembered deliveries of the events that are routed, and returns how many are left.
func (w *LaneWriter) Forget(routed func(tenant string, seq uint64) bool) int {
	maps.DeleteFunc(w.stored, func(d laneDelivery, tenant string) bool { return routed(tenant, d.seq) })
	return len(w.stored)
}

// WrittenPage says where a page is, and gives the sum of its entries' weights.
type WrittenPage struct {
	Lane, Weight int
	Seq          uint64
}

// Write appends entries to their lanes, each lane's in order. After an error, call it again with the same.
func (w *LaneWriter) Write(ctx context.Context, entries []model.LaneEntry) ([]WrittenPage, error) {
	pages, err := w.write(ctx, entries)
	if errors.Is(err, stream.ErrConflict) { // most likely, the writer's last page has been trimmed
		return w.write(ctx, entries)
	}
	return pages, err
}

func (w *LaneWriter) write(ctx context.Context, entries []model.LaneEntry) ([]WrittenPage, error) {
	if err := w.Open(ctx); err != nil {
		return nil, err
	}
	var lanes [model.Lanes][]model.LaneEntry
	for _, e := range entries {
		if e.Notice || !w.Has(&e.Delivery) {
			lanes[e.Queue.Lane()] = append(lanes[e.Queue.Lane()], e)
		}
	}
	var (
		msgs  []stream.Outgoing
		pages []WrittenPage
	)
	for lane, rest := range lanes {
		for len(rest) > 0 {
			page, n := model.EncodeLanePage(rest)
			msgs = append(msgs, stream.Outgoing{Subject: writerSubject(w.region, w.id, strconv.Itoa(lane)), Body: page})
			written := WrittenPage{Lane: lane}
			for i := range n {
				written.Weight += rest[i].Weight()
			}
			pages = append(pages, written)
			rest = rest[n:]
		}
	}
	if len(msgs) == 0 {
		return nil, nil
	}
	// The lease is checked after the last message is known. If it lapses later, the next owner's fence comes after that message.
	if !w.held() {
		return nil, ErrLapsed
	}
	seqs, err := w.stream.AppendAfter(ctx, writerSubject(w.region, w.id, "*"), w.last, msgs)
	if err != nil {
		w.sure = false
		return nil, err
	}
	for i := range pages {
		pages[i].Seq = seqs[i]
	}
	w.last = seqs[len(seqs)-1]
	return pages, nil
}

// Last is the sequence of the last message that the writer knows to be its own.
func (w *LaneWriter) Last() uint64 { return w.last }

// Recorded returns the sequence up to which no router will need to read a region's pages again.
func (ls Lanes) Recorded(ctx context.Context, region string) (uint64, error) {
	// A router is in the record before it writes, so the span is read first.
	span, err := ls.Span(ctx, region)
	if err != nil {
		return 0, err
	}
	routing, err := Routing{ls.conn}.Get(ctx)
	if err != nil {
		return 0, err
	}
	recorded := span.Last
	for _, w := range routing.Writers {
		if w.Region != region {
			continue
		}
		next, err := position(ls.stream(region).Next(ctx, writerSubject(region, w.Router, "*"), w.After+1))
		if err != nil {
			return 0, err
		}
		if next != 0 {
			recorded = min(recorded, next-1)
		}
	}
	return recorded, nil
}
