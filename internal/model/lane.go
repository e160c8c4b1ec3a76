package model

import (
	"bytes"
	"fmt"
	"time"
)

// Lanes is the number of lanes in a region. A lane carries the first attempts of many endpoints.
const Lanes = 16

// Lane is the lane of the queue's endpoint.
func (q Queue) Lane() int { return q.Shard % Lanes }

// LaneEntry is one item of a lane's page: a delivery, or a notice.
type LaneEntry struct {
	Delivery
	// Notice says that the hub has written to the endpoint's own queue. The entry's Event then
	// has only a Seq, that of the event being routed, or zero.
	Notice bool
}

// Weight estimates a dispatcher's work for the entry, in small deliveries.
func (e *LaneEntry) Weight() int { return 1 + len(e.Event.Bytes)/(16<<10) }

// LaneRead is a dispatcher's report that it has read a lane up to a sequence.
type LaneRead struct {
	Lane int
	Seq  uint64
}

// ReportWeight is the weight of the entries after which a dispatcher sends a LaneRead.
const ReportWeight = 16

func (r *LaneRead) fields(c *codec) {
	c.int(&r.Lane)
	c.uint(&r.Seq)
}

// laneRecord is a run of entries that share one event, whose bytes are so stored once.
type laneRecord struct {
	event    *Event
	queuedAt time.Time
	notice   bool
	targets  []laneTarget
}

type laneTarget struct {
	endpoint string
	revision uint64
}

func (r *laneRecord) fields(c *codec) {
	c.uint(&r.event.Seq)
	c.time(&r.event.At)
	c.time(&r.queuedAt)
	c.bool(&r.notice)
	list(c, &r.targets, func(t *laneTarget) {
		c.string(&t.endpoint)
		c.uint(&t.revision)
	})
	c.nested(r.event)
	c.bytes(&r.event.Bytes)
}

const (
	// A page is closed at lanePageBytes or lanePageEntries. One event alone may make it larger.
	lanePageBytes   = 128 << 10
	lanePageEntries = 512
	// largeEventEntries bounds the entries beside a larger event, so that its page adds little to its size.
	largeEventEntries = 16
	laneTargetBytes   = 40
	laneRecordBytes   = 256
)

// EncodeLanePage packs the first of entries into one page, and returns how many it took.
func EncodeLanePage(entries []LaneEntry) (page []byte, n int) {
	size := 0
	for n < min(len(entries), lanePageEntries) {
		grown := size + laneTargetBytes
		if n == 0 || entries[n].Event != entries[n-1].Event {
			grown += laneRecordBytes + len(entries[n].Event.Bytes)
		}
		fitsAnyway := entries[n].Event == entries[0].Event && n < largeEventEntries
		if grown > lanePageBytes && !fitsAnyway {
			break
		}
		size = grown
		n++
	}
	page = make([]byte, 0, size)
	var r laneRecord
	for i, e := range entries[:n] {
		r.targets = append(r.targets, laneTarget{e.Queue.Endpoint, e.Revision})
		if i+1 == n || entries[i+1].Event != e.Event {
			r.event, r.queuedAt, r.notice = e.Event, e.QueuedAt, e.Notice
			page = appendRecord(page, &r)
			r.targets = r.targets[:0]
		}
	}
	return page, n
}

// DecodeLanePage reads a page of a region's lane. The entries share no memory with data, so one
// that waits does not keep the whole page alive.
func DecodeLanePage(region string, lane int, data []byte) ([]LaneEntry, error) {
	entries := make([]LaneEntry, 0, CountRecords(data))
	for len(data) > 0 {
		r := laneRecord{event: new(Event)}
		rest, err := readRecord(data, &r)
		if err != nil {
			return nil, fmt.Errorf("a page of lane %d: %w", lane, err)
		}
		r.event.Bytes = bytes.Clone(r.event.Bytes)
		for _, t := range r.targets {
			q := Queue{Region: region, Shard: lane, Endpoint: t.endpoint}
			entries = append(entries, LaneEntry{Delivery{Queue: q, Event: r.event, Revision: t.revision, QueuedAt: r.queuedAt}, r.notice})
		}
		data = rest
	}
	return entries, nil
}

// EndpointCopy is a region's copy of one of its endpoints' records in the registry.
type EndpointCopy struct {
	ID string
	// Source is the registry's message. Its Seq is the endpoint's revision.
	Source Mark
	// Record is empty if the endpoint has left the region.
	Record []byte
}

func (e *EndpointCopy) fields(c *codec) {
	c.string(&e.ID)
	e.Source.fields(c)
	c.bytes(&e.Record)
}

// Endpoint decodes the record. An endpoint that has left comes back Deleted.
func (e EndpointCopy) Endpoint() (*Endpoint, error) {
	if len(e.Record) == 0 {
		return &Endpoint{ID: e.ID, Deleted: true, Revision: e.Source.Seq}, nil
	}
	ep, err := Unmarshal[Endpoint](e.Record)
	ep.Revision = e.Source.Seq
	return &ep, err
}
