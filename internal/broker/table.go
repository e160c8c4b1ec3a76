package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// ErrConflict reports that a key changed since it was read.
var ErrConflict = errors.New("changed by someone else")

// Table is a key-value store on a stream that keeps the last message of each subject. It differs
// from a NATS KV bucket in that reads come from the leader, several keys can change at once, and
// its subjects are ordinary ones, which cross a leaf node and can be granted by prefix.
type Table struct {
	b      *Broker
	stream Stream
	prefix string
}

// Entry is a key's value. An empty value marks a deleted key.
type Entry struct {
	Key   string
	Value []byte
	// Revision rises with every write to the table.
	Revision uint64
}

// Registry is the table of endpoints, event types, tokens and the like.
func (b *Broker) Registry() Table { return Table{b, registryStream, registryPrefix} }

func (b *Broker) hubTable() Table { return Table{b, hubStream, hubPrefix} }

func (b *Broker) stateTable(region string) Table {
	return Table{b, stateStream(region), regionSubject(region, "state.")}
}

func (t Table) entry(m stored) Entry {
	return Entry{Key: strings.TrimPrefix(m.Subject, t.prefix), Value: m.Data, Revision: m.Seq}
}

// Get reads a key from the leader. A key never written has no value and revision 0.
func (t Table) Get(ctx context.Context, key string) (Entry, error) {
	m, err := t.b.get(ctx, t.stream, apiRequest{LastFor: t.prefix + key})
	if errors.Is(err, ErrNotFound) {
		return Entry{Key: key}, nil
	}
	return t.entry(m), err
}

// Peek is Get from any replica, so it may be a moment behind. It needs permission for that key only.
func (t Table) Peek(ctx context.Context, key string) (Entry, error) {
	answer, err := t.b.request(ctx, &nats.Msg{Subject: t.b.api + "DIRECT.GET." + string(t.stream) + "." + t.prefix + key}, requestTimeout)
	if err != nil {
		return Entry{}, fmt.Errorf("read %s from %s: %w", key, t.stream, err)
	}
	m, err := directMessage(answer)
	if errors.Is(err, ErrNotFound) {
		return Entry{Key: key}, nil
	}
	return t.entry(m), err
}

// list returns the live entries whose keys match a subject filter, from any replica.
func (t Table) list(ctx context.Context, filter string) ([]Entry, error) {
	var entries []Entry
	for from := uint64(1); ; {
		msgs, err := t.b.scanDirect(ctx, t.stream, t.prefix+filter, from, maxBatchMessages)
		if err != nil {
			return nil, err
		}
		size := 0
		for _, m := range msgs {
			size += len(m.Subject) + len(m.Data)
			if from = m.Seq + 1; len(m.Data) > 0 {
				entries = append(entries, t.entry(m))
			}
		}
		// The server also ends a page at maxBatchBytes, in which it counts headers that are not kept here.
		if len(msgs) < maxBatchMessages && size < maxBatchBytes/2 {
			return entries, nil
		}
	}
}

// Swap writes all the entries, or returns ErrConflict if any key is no longer at its entry's
// Revision. It returns the revision of the last.
func (t Table) Swap(ctx context.Context, entries ...Entry) (uint64, error) {
	msgs, headers := make([]outgoing, len(entries)), make([]nats.Header, len(entries))
	for i, e := range entries {
		msgs[i] = outgoing{subject: t.prefix + e.Key, body: e.Value}
		headers[i] = nats.Header{jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(e.Revision, 10)}}
	}
	var (
		ack pubAck
		err error
	)
	if len(entries) == 1 {
		ack, err = t.b.appendOne(ctx, msgs[0], headers[0])
	} else if acks, batchErr := t.b.appendAtomic(ctx, msgs, headers...); batchErr == nil {
		ack = acks[len(acks)-1]
	} else {
		err = batchErr
	}
	// The second code is a cluster's answer while another write to the key is under way.
	if hasCode(err, jetstream.JSErrCodeStreamWrongLastSequence) || hasCode(err, 10164) {
		err = ErrConflict
	}
	if err != nil {
		return 0, fmt.Errorf("write %s: %w", entries[0].Key, err)
	}
	return ack.Seq, nil
}

// Revision returns the revision of the latest write.
func (t Table) Revision(ctx context.Context) (uint64, error) {
	span, err := t.b.Span(ctx, t.stream)
	return span.Last, err
}

// Follow hands over every key's value and then every change, in order of revision.
func (t Table) Follow(ctx context.Context, handle func([]Entry) error) error {
	return t.b.follow(ctx, t.stream, 1, followBatch, func(msgs []delivered) error {
		entries := make([]Entry, len(msgs))
		for i, m := range msgs {
			entries[i] = t.entry(m.stored)
		}
		return handle(entries)
	})
}
