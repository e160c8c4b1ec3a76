package stream

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Table is a key-value store on a stream that keeps the last message of each subject. It differs
// from a NATS KV bucket in that reads come from the leader, several keys can change at once, and
// its subjects are ordinary ones, which cross a leaf node and can be granted by prefix.
type Table struct {
	s      Stream
	prefix string
}

// Table treats the stream as a table, in which a key's subject is prefix followed by the key.
func (s Stream) Table(prefix string) Table { return Table{s, prefix} }

// Config configures the table's stream.
func (t Table) Config() jetstream.StreamConfig {
	cfg := t.s.c.Defaults(t.s.name, t.prefix+">")
	cfg.MaxMsgsPerSubject = 1
	cfg.AllowDirect = true
	cfg.AllowMsgTTL = true
	return cfg
}

// Entry is a key's value. An empty value marks a deleted key.
type Entry struct {
	Key   string
	Value []byte
	// Revision rises with every write to the table.
	Revision uint64
	// At is the server's time of the write. Only reads set it.
	At time.Time
}

func (t Table) entry(m Message) Entry {
	return Entry{Key: strings.TrimPrefix(m.Subject, t.prefix), Value: m.Data, Revision: m.Seq, At: m.Time}
}

// Get reads a key from the leader. A key never written has no value and revision 0.
func (t Table) Get(ctx context.Context, key string) (Entry, error) {
	m, err := t.s.Last(ctx, t.prefix+key)
	if errors.Is(err, ErrNotFound) {
		return Entry{Key: key}, nil
	}
	return t.entry(m), err
}

// Peek is Get from any replica, so it may be a moment behind. It needs permission for that key only.
func (t Table) Peek(ctx context.Context, key string) (Entry, error) {
	s, err := t.s.bound()
	if err != nil {
		return Entry{}, err
	}
	answer, err := s.c.request(ctx, &nats.Msg{Subject: s.c.api + "DIRECT.GET." + string(t.s.name) + "." + t.prefix + key}, requestTimeout)
	if err != nil {
		return Entry{}, fmt.Errorf("read %s from %s: %w", key, t.s.name, err)
	}
	m, err := directMessage(answer)
	if errors.Is(err, ErrNotFound) {
		return Entry{Key: key}, nil
	}
	return t.entry(m), err
}

// List returns the live entries whose keys match a subject filter, from any replica.
func (t Table) List(ctx context.Context, filter string) ([]Entry, error) {
	var entries []Entry
	total := 0
	for from := uint64(1); ; {
		msgs, err := t.s.ScanDirect(ctx, t.prefix+filter, from, MaxBatch)
		if err != nil {
			return nil, err
		}
		size := 0
		for _, m := range msgs {
			size += len(m.Subject) + len(m.Data)
			from = m.Seq + 1
			if len(m.Data) > 0 {
				entries = append(entries, t.entry(m))
			}
		}
		if total += size; total > maxListBytes {
			return nil, errTooMuch
		}
		// The server also ends a page at maxBatchBytes, in which it counts headers that are not kept here.
		if len(msgs) < MaxBatch && size < maxBatchBytes/2 {
			return entries, nil
		}
	}
}

// Swap writes all the entries, or returns ErrConflict if any key is no longer at its entry's
// Revision. It returns the revision of the last.
func (t Table) Swap(ctx context.Context, entries ...Entry) (uint64, error) {
	msgs := make([]Outgoing, len(entries))
	for i, e := range entries {
		msgs[i] = Outgoing{Subject: t.prefix + e.Key, Body: e.Value, After: &e.Revision}
	}
	revision, err := t.s.AppendAtomic(ctx, msgs...)
	if err != nil {
		return 0, fmt.Errorf("write %s: %w", entries[0].Key, err)
	}
	return revision, nil
}

// Put is a write that replaces whatever a key holds.
type Put struct {
	Key   string
	Value []byte
	// TTL, if set, is how long the value is kept, such as "30s".
	TTL string
}

// Put applies writes in order. After an error a prefix of them may have been applied.
func (t Table) Put(ctx context.Context, puts ...Put) error {
	msgs := make([]Outgoing, len(puts))
	for i, p := range puts {
		msgs[i] = Outgoing{Subject: t.prefix + p.Key, Body: p.Value, TTL: p.TTL}
	}
	return t.s.Append(ctx, msgs...)
}

// Purge removes the keys that match a subject filter, and leaves no mark for followers.
func (t Table) Purge(ctx context.Context, filter string) error {
	return t.s.Purge(ctx, t.prefix+filter, 0)
}

// Revision returns the revision of the latest write.
func (t Table) Revision(ctx context.Context) (uint64, error) {
	span, err := t.s.Span(ctx)
	return span.Last, err
}

// Follow hands over every key's value and then every change, in order of revision.
func (t Table) Follow(ctx context.Context, handle func([]Entry) error) error {
	return t.s.Follow(ctx, FollowConfig{}, func(msgs []Message) error {
		entries := make([]Entry, len(msgs))
		for i, m := range msgs {
			entries[i] = t.entry(m)
		}
		return handle(entries)
	})
}
