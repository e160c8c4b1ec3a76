package broker_test

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const eu = "eu"

// region is a server with the streams of one region. The test plays its router and its dispatchers.
type region struct {
	*testing.T
	server *brokertest.Server
	b      *broker.Broker
	began  time.Time
}

func newRegion(t *testing.T) region {
	t.Parallel()
	r := region{T: t, server: brokertest.Start(t), began: time.Now()}
	r.b = r.server.Connect()
	check(t, r.b.EnsureRegion(t.Context(), eu))
	return r
}

func inLane(lane int) model.Queue {
	return model.Queue{Region: eu, Shard: lane, Endpoint: model.NewID(model.EndpointPrefix)}
}

// routed returns the lane entries of events from to through, of size bytes each, to all of queues.
func routed(from, through, size int, queues ...model.Queue) []model.LaneEntry {
	var entries []model.LaneEntry
	now := time.Now()
	for seq := from; seq <= through; seq++ {
		event := &model.Event{Seq: uint64(seq), At: time.UnixMilli(int64(seq)), Bytes: make([]byte, size)}
		for _, q := range queues {
			entries = append(entries, model.LaneEntry{Delivery: model.Delivery{Queue: q, Event: event, QueuedAt: now}})
		}
	}
	return entries
}

// writer is one run of a router.
type writer struct {
	*broker.LaneWriter
	id string
	// frozen lets one more look at the lease succeed, and no later one.
	frozen *atomic.Bool
}

func (w writer) write(ctx context.Context, entries []model.LaneEntry) error {
	_, err := w.Write(ctx, entries)
	return err
}

// writer returns a writer that takes over from earlier ones, and routes the events after lastRouted.
func (r region) writer(b *broker.Broker, lastRouted uint64, earlier ...writer) writer {
	r.Helper()
	w := writer{id: model.NewID(""), frozen: new(atomic.Bool)}
	lapsed := false
	w.LaneWriter = b.Lanes.NewWriter(eu, w.id, func() bool {
		held := !lapsed
		lapsed = w.frozen.Load()
		return held
	})
	for _, e := range earlier {
		check(r, w.Inherit(r.Context(), model.Writer{Router: e.id}, func(ev *model.Event) bool { return ev.Seq > lastRouted }))
	}
	check(r, w.Open(r.Context()))
	return w
}

// writePages writes a page for each event from to through, to queues of one lane. It returns the marks of all the lane's pages.
func (r region) writePages(from, through int, queues ...model.Queue) []model.Mark {
	r.Helper()
	w := r.writer(r.b, uint64(from-1))
	for seq := from; seq <= through; seq++ {
		check(r, w.write(r.Context(), routed(seq, seq, 1, queues...)))
	}
	var marks []model.Mark
	for _, page := range brokertest.Pages(r, r.b, eu, queues[0].Lane()) {
		marks = append(marks, page.Mark)
	}
	return marks
}

// record stores a dispatcher's progress with no results.
func (r region) record(writer string, progress model.Progress) {
	r.Helper()
	check(r, r.b.Results.Record(r.Context(), eu, writer, broker.ResultBatch{}, progress))
}

// doneThrough is the progress that has a lane done up to a page, but for the first entry of each open page.
func doneThrough(lane int, page model.Mark, open ...model.Mark) model.Progress {
	report := model.LaneProgress{Lane: lane, Through: page}
	for _, m := range open {
		report.Open = append(report.Open, model.OpenPage{Seq: m.Seq, Entries: model.AllBits(1)})
	}
	return model.Progress{Lanes: []model.LaneProgress{report}}
}

func (r region) wantWaiting(q model.Queue, want ...int) {
	r.Helper()
	got := brokertest.Waiting(r, r.b, q)
	if !slices.EqualFunc(got, want, func(a uint64, b int) bool { return a == uint64(b) }) {
		r.Errorf("the endpoint in lane %d waits for %v, want %v", q.Lane(), got, want)
	}
}

// lossyProxy returns the URL of a proxy to a server that loses each frame, in either direction, of which lose is true.
func lossyProxy(t *testing.T, server *brokertest.Server, lose func(frame) bool) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	forward := func(to net.Conn, f frame) error {
		if lose(f) {
			return nil
		}
		_, err := to.Write(f.raw)
		return err
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			upstream, err := net.Dial("tcp", server.Addr())
			if err != nil {
				client.Close()
				continue
			}
			go eachFrame(client, upstream, forward)
			go eachFrame(upstream, client, forward)
		}
	}()
	return "nats://test:test@" + listener.Addr().String()
}

// lossy connects through a lossyProxy.
func (r region) lossy(lose func(frame) bool) *broker.Broker {
	b, err := broker.Connect(broker.Config{URL: lossyProxy(r.T, r.server, lose), Log: quiet})
	check(r, err)
	r.Cleanup(b.Close)
	return b
}
