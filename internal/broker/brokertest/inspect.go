package brokertest

import (
	"errors"
	"fmt"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// QueuesStream names the stream that has an endpoint's own queue.
func QueuesStream(q model.Queue) stream.Name {
	return stream.Name(fmt.Sprintf("OUTRIDER_QUEUES_%s_%d", q.Region, q.Lane()%broker.QueueStreams))
}

// LanesStream names the stream that has a region's lanes.
func LanesStream(region string) stream.Name { return stream.Name("OUTRIDER_LANES_" + region) }

// Pages reads every page that a lane holds, done or not.
func Pages(t testing.TB, b *broker.Broker, region string, lane int) []broker.LanePage {
	t.Helper()
	var pages []broker.LanePage
	subject := fmt.Sprintf("outrider.region.%s.lane.*.%d", region, lane)
	for from := uint64(1); ; {
		m, err := b.Stream(LanesStream(region)).Next(t.Context(), subject, from)
		if errors.Is(err, stream.ErrNotFound) {
			return pages
		}
		if err != nil {
			t.Fatal(err)
		}
		entries, err := model.DecodeLanePage(region, lane, m.Data)
		if err != nil {
			t.Fatal(err)
		}
		pages = append(pages, broker.LanePage{Mark: m.Mark(), Entries: entries})
		from = m.Seq + 1
	}
}

// Waiting lists the sequences of the events that wait for an endpoint: those in its own queue, and
// then those that are open in its lane. Nothing may be moving them meanwhile.
func Waiting(t testing.TB, b *broker.Broker, q model.Queue) []uint64 {
	t.Helper()
	var seqs []uint64
	for from := uint64(1); ; {
		queued, err := b.Queues.QueuedFrom(t.Context(), q, from, 1000)
		if err != nil {
			t.Fatal(err)
		}
		if len(queued) == 0 {
			break
		}
		for _, d := range queued {
			seqs = append(seqs, d.Event.Seq)
			from = d.Position + 1
		}
	}
	known, err := b.Progress.OfLane(t.Context(), q.Region, q.Lane())
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range Pages(t, b, q.Region, q.Lane()) {
		for i, e := range page.Entries {
			if e.Queue.Endpoint == q.Endpoint && !e.Notice && !known.Lanes.Done(page.Mark, i) {
				seqs = append(seqs, e.Event.Seq)
			}
		}
	}
	return seqs
}
