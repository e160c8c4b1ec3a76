package model

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"
)

// randomEntries returns runs of entries that share an event, as a router makes them for lane 3 of region eu.
func randomEntries(random *rand.Rand, events int) []LaneEntry {
	var entries []LaneEntry
	for range events {
		event := new(randomOf[Event](random))
		if random.IntN(20) == 0 {
			event.Bytes = bytes.Repeat([]byte("x"), 1+random.IntN(2*lanePageBytes))
		}
		queuedAt := randomOf[time.Time](random)
		notice := random.IntN(10) == 0
		for range 1 + random.IntN(1<<random.IntN(11)) {
			q := Queue{Region: "eu", Shard: 3, Endpoint: NewID(EndpointPrefix)}
			entries = append(entries, LaneEntry{Delivery{Queue: q, Event: event, Revision: random.Uint64N(1 << 40), QueuedAt: queuedAt}, notice})
		}
	}
	return entries
}

func TestLanePagesRoundTrip(t *testing.T) {
	for rest := randomEntries(rand.New(rand.NewPCG(5, 5)), 100); len(rest) > 0; {
		page, n := EncodeLanePage(rest)
		if n == 0 || n > lanePageEntries {
			t.Fatalf("a page took %d entries", n)
		}
		got, err := DecodeLanePage("eu", 3, page)
		clear(page) // the entries must not depend on it
		if err != nil || !reflect.DeepEqual(got, rest[:n]) {
			t.Fatalf("%d entries came back as %d others: %v", n, len(got), err)
		}
		rest = rest[n:]
	}
}

func TestLanePageHoldsAnEventOnce(t *testing.T) {
	event := &Event{Seq: 1, Bytes: []byte("the payload")}
	entries := make([]LaneEntry, 100)
	for i := range entries {
		entries[i].Event = event
	}
	page, n := EncodeLanePage(entries)
	if copies := bytes.Count(page, event.Bytes); n != len(entries) || copies != 1 {
		t.Errorf("the page took %d entries, with %d copies of their event", n, copies)
	}
}

// Lanes outlive an upgrade, so these bytes must stay readable.
func TestStoredLanePageLayout(t *testing.T) {
	const (
		attributes = "\x01\x00\x00\x00\x14\x01t\x01w\x01i\x01s\x01y\x01u\x01v\x01k\x01r\x01\x00"
		deliveries = "\x01\x00\x00\x00\x27" + "\x07\x01\x05\x00" + "\x02\x01a\x02\x01b\x03" + attributes + "\x02{}"
		notice     = "\x01\x00\x00\x00\x19" + "\x08\x00\x00\x01" + "\x01\x01c\x04" + "\x01\x00\x00\x00\x0b\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00" + "\x00"
	)
	event := &Event{
		Seq: 7, At: time.UnixMicro(1).UTC(), Tenant: "t", WebhookID: "w", ID: "i", Source: "s", Type: "y", Subject: "u",
		APIVersion: "v", Key: "k", Trace: "r", Alert: true, Bytes: []byte("{}"),
	}
	queuedAt := time.UnixMicro(5).UTC()
	want := []LaneEntry{
		{Delivery: Delivery{Queue: Queue{Region: "eu", Shard: 3, Endpoint: "a"}, Event: event, Revision: 2, QueuedAt: queuedAt}},
		{Delivery: Delivery{Queue: Queue{Region: "eu", Shard: 3, Endpoint: "b"}, Event: event, Revision: 3, QueuedAt: queuedAt}},
		{Delivery: Delivery{Queue: Queue{Region: "eu", Shard: 3, Endpoint: "c"}, Event: &Event{Seq: 8}, Revision: 4}, Notice: true},
	}
	if got, err := DecodeLanePage("eu", 3, []byte(deliveries+notice)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v", got, err)
	}
	if page, _ := EncodeLanePage(want); string(page) != deliveries+notice {
		t.Errorf("wrote %q", page)
	}
}

// Whatever can be read as a page can be written again, and then reads the same.
func FuzzLanePage(f *testing.F) {
	random := rand.New(rand.NewPCG(6, 6))
	for range 50 {
		entries := randomEntries(random, 3)
		page, _ := EncodeLanePage(entries[:min(len(entries), 20)])
		f.Add(bytes.Clone(page))
		f.Add(bytes.Clone(page[:random.IntN(len(page))]))
		page[random.IntN(len(page))] = byte(random.Uint32())
		f.Add(page)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, err := DecodeLanePage("eu", 3, data)
		if err != nil || len(entries) == 0 {
			return
		}
		page, n := EncodeLanePage(entries)
		again, err := DecodeLanePage("eu", 3, page)
		if err != nil || len(again) != n {
			t.Fatalf("%d entries came back as %d: %v", n, len(again), err)
		}
		for i, e := range again {
			if e.Queue != entries[i].Queue || e.Event.Seq != entries[i].Event.Seq || !bytes.Equal(e.Event.Bytes, entries[i].Event.Bytes) {
				t.Fatalf("entry %d changed from %+v to %+v", i, entries[i], e)
			}
		}
	})
}
