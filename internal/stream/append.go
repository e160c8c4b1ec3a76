package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// MaxBatch is the server's limit on the messages of an atomic batch.
	MaxBatch = 1000
	// maxBatchBytes keeps a batch well below the server's inbound queue.
	maxBatchBytes = 8 << 20
)

// Outgoing is a message to store. Its payload is Head followed by Body, so that a body can go
// to many subjects without a copy for each.
type Outgoing struct {
	Subject string
	// ID, if set, makes the stream drop a later message with the same one.
	ID string
	// TTL, if set, is how long the message is kept, such as "30s".
	TTL        string
	Head, Body []byte
	// After, if set, makes the write fail with ErrConflict unless that is the last sequence on the subject.
	After *uint64
	// among, if set, is the subject filter that After speaks of instead.
	among string
}

func (m Outgoing) header() nats.Header {
	if m.ID == "" && m.TTL == "" && m.After == nil {
		return nil
	}
	header := make(nats.Header, 1)
	if m.ID != "" {
		header[jetstream.MsgIDHeader] = []string{m.ID}
	}
	if m.TTL != "" {
		header[jetstream.MsgTTLHeader] = []string{m.TTL}
	}
	if m.After != nil {
		header[jetstream.ExpectedLastSubjSeqHeader] = []string{strconv.FormatUint(*m.After, 10)}
	}
	if m.among != "" {
		header[jetstream.ExpectedLastSubjSeqSubjHeader] = []string{m.among}
	}
	return header
}

// Ack says where a message is stored.
type Ack struct {
	Seq uint64
	// Duplicate is set if the stream already had a message with the same ID.
	Duplicate bool
}

// FirstBatch returns how many of msgs fit in one batch.
func FirstBatch(msgs []Outgoing) int {
	size := 0
	for i, m := range msgs {
		size += len(m.Head) + len(m.Body)
		if i == MaxBatch || i > 0 && size > maxBatchBytes {
			return i
		}
	}
	return len(msgs)
}

// Append stores msgs in order, skipping duplicates. After an error a prefix may be stored, so
// calling again with the same messages keeps the order.
func (s Stream) Append(ctx context.Context, msgs ...Outgoing) error {
	if len(msgs) == 0 {
		return nil
	}
	s, err := s.bound()
	if err != nil {
		return err
	}
	for len(msgs) > 0 {
		n := FirstBatch(msgs)
		if err := s.c.appender.ordered(ctx, s.name, msgs[:n]); err != nil {
			return fmt.Errorf("store in %s: %w", s.name, err)
		}
		msgs = msgs[n:]
	}
	return nil
}

// AppendAcked is Append for a caller that must learn each message's sequence, and which were
// duplicates. uncapped says that the stream has no limit on its bytes.
func (s Stream) AppendAcked(ctx context.Context, msgs []Outgoing, uncapped bool) ([]Ack, error) {
	s, err := s.bound()
	if err != nil {
		return nil, err
	}
	acks := make([]Ack, 0, len(msgs))
	for len(msgs) > 0 {
		n := FirstBatch(msgs)
		batch, err := s.c.appender.acked(ctx, msgs[:n], uncapped)
		if err != nil {
			return nil, err
		}
		for _, ack := range batch {
			acks = append(acks, ack.Ack)
		}
		msgs = msgs[n:]
	}
	return acks, nil
}

// AppendAtomic stores all of msgs or none, and returns the sequence of the last. The others come
// directly before it. They must fit in one batch.
func (s Stream) AppendAtomic(ctx context.Context, msgs ...Outgoing) (uint64, error) {
	s, err := s.bound()
	if err != nil {
		return 0, err
	}
	acks, err := s.c.appender.atomic(ctx, msgs)
	if isConflict(err) {
		err = ErrConflict
	}
	if err != nil {
		return 0, err
	}
	return acks[len(acks)-1].Seq, nil
}

// AppendAfter stores msgs, whose subjects all match filter, and returns their sequences. It fails
// with ErrConflict unless last is the last sequence on those subjects, so a writer that has been
// overtaken stores nothing more. After an error a prefix may be stored.
func (s Stream) AppendAfter(ctx context.Context, filter string, last uint64, msgs []Outgoing) ([]uint64, error) {
	seqs := make([]uint64, 0, len(msgs))
	s, err := s.bound()
	if err != nil {
		return nil, err
	}
	for len(msgs) > 0 {
		n := FirstBatch(msgs)
		msgs[0].After = new(last)
		msgs[0].among = filter
		last, err = s.c.appender.unbroken(ctx, msgs[:n])
		if isConflict(err) {
			err = ErrConflict
		}
		if err != nil {
			return nil, fmt.Errorf("store in %s: %w", s.name, err)
		}
		for i := range n {
			seqs = append(seqs, last-uint64(n-1-i))
		}
		msgs = msgs[n:]
	}
	return seqs, nil
}

// ErrConflict reports that a write expected another last message than the stream has.
var ErrConflict = errors.New("changed by someone else")

func isConflict(err error) bool {
	// A cluster gives the second code while another write to the subject is under way.
	return hasCode(err, jetstream.JSErrCodeStreamWrongLastSequence) || hasCode(err, errCodeWriteUnderWay)
}
