package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
)

var (
	// ErrNotFound reports that a stream holds no such message.
	ErrNotFound = errors.New("not found")
	// ErrNoStream reports that a stream has not been created.
	ErrNoStream = errors.New("the stream does not exist")
)

const (
	errCodeDeleteFailed   jetstream.ErrorCode = 10057
	errCodeNoSuchSequence jetstream.ErrorCode = 10043
)

// Name is the name of a stream.
type Name string

// Stream is one JetStream stream, which need not exist.
type Stream struct {
	c    *Conn
	name Name
	via  *Switch // if set, it chooses the connection, and c gives only the settings
}

// Stream returns a handle, and asks the server nothing.
func (c *Conn) Stream(name Name) Stream { return Stream{c: c, name: name} }

// Message is a message as its stream holds it.
type Message struct {
	Subject string    `json:"subject"`
	Seq     uint64    `json:"seq"`
	Data    []byte    `json:"data"`
	Time    time.Time `json:"time"`
	// Header is set only by Follow.
	Header map[string][]string `json:"-"`
}

// Mark names the message.
func (m Message) Mark() model.Mark { return model.MarkOf(m.Seq, m.Time) }

// apiReply holds the members of the JetStream API's answers that are used here.
type apiReply struct {
	Error   *jetstream.APIError `json:"error"`
	Message Message             `json:"message"`
	Created time.Time           `json:"created"`
	State   streamState         `json:"state"`
	Total   int                 `json:"total"`
}

// streamState adds what the client's type lacks.
type streamState struct {
	jetstream.StreamState
	Lost struct {
		Bytes uint64 `json:"bytes"`
	} `json:"lost"`
}

// apiRequest holds the members of the JetStream API's requests that are used here.
type apiRequest struct {
	Seq      uint64     `json:"seq,omitempty"`
	LastFor  string     `json:"last_by_subj,omitempty"`
	NextFor  string     `json:"next_by_subj,omitempty"`
	Start    *time.Time `json:"start_time,omitempty"`
	Batch    int        `json:"batch,omitempty"`
	MaxBytes int        `json:"max_bytes,omitempty"`
	Subjects string     `json:"subjects_filter,omitempty"`
	Offset   int        `json:"offset,omitempty"`
	Filter   string     `json:"filter,omitempty"`
	NoErase  bool       `json:"no_erase,omitempty"`
}

// ask calls the JetStream API. The stream's leader answers, so the answer is never stale. The
// client's own handles are not used because each costs a request to make, and permissions that
// an edge does not have.
func (s Stream) ask(ctx context.Context, op string, req apiRequest) (apiReply, error) {
	s, err := s.bound()
	if err != nil {
		return apiReply{}, err
	}
	body, err := json.Marshal(req)
	if err != nil {
		return apiReply{}, err
	}
	return s.c.askRaw(ctx, op+"."+string(s.name), body)
}

func (c *Conn) askRaw(ctx context.Context, op string, body []byte) (apiReply, error) {
	var reply apiReply
	began := time.Now()
	m, err := c.request(ctx, &nats.Msg{Subject: c.api + op, Data: body}, requestTimeout)
	if err == nil {
		c.roundTrip.observe(time.Since(began), began)
		err = json.Unmarshal(m.Data, &reply)
	}
	switch {
	case errors.Is(err, ErrNoResponder):
		err = fmt.Errorf("JetStream is off or out of reach: %w", err)
	case err != nil || reply.Error == nil:
	case reply.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound, reply.Error.ErrorCode == jetstream.JSErrCodeConsumerNotFound:
		err = ErrNotFound
	case reply.Error.ErrorCode == jetstream.JSErrCodeStreamNotFound:
		err = ErrNoStream
	default:
		err = reply.Error
	}
	if err != nil {
		return reply, fmt.Errorf("%s: %w", op, err)
	}
	return reply, nil
}

func (s Stream) get(ctx context.Context, req apiRequest) (Message, error) {
	reply, err := s.ask(ctx, "STREAM.MSG.GET", req)
	return reply.Message, err
}

// Get reads the message with a sequence from the leader, or returns ErrNotFound.
func (s Stream) Get(ctx context.Context, seq uint64) (Message, error) {
	return s.get(ctx, apiRequest{Seq: seq})
}

// Last is Get for the last message on a subject.
func (s Stream) Last(ctx context.Context, subject string) (Message, error) {
	return s.get(ctx, apiRequest{LastFor: subject})
}

// Next is Get for the first message on a subject from a sequence on.
func (s Stream) Next(ctx context.Context, subject string, from uint64) (Message, error) {
	return s.get(ctx, apiRequest{Seq: max(from, 1), NextFor: subject})
}

// Holds reports whether the stream has the very message that a mark names.
func (s Stream) Holds(ctx context.Context, mark model.Mark) (bool, error) {
	m, err := s.Get(ctx, mark.Seq)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return m.Mark() == mark, err
}

// Since is Get for the first message stored at or after t. It passes over one that is damaged,
// which would otherwise look like the end of the stream.
func (s Stream) Since(ctx context.Context, t time.Time) (Message, error) {
	return s.get(ctx, apiRequest{Start: &t, NextFor: ">"})
}

// Scan returns messages on subject from sequence from on: up to limit, and about one batch's bytes.
func (s Stream) Scan(ctx context.Context, subject string, from uint64, limit int) ([]Message, error) {
	var msgs []Message
	for size := 0; len(msgs) < limit && size < maxBatchBytes; {
		m, err := s.Next(ctx, subject, from)
		if errors.Is(err, ErrNotFound) {
			break
		}
		if err != nil {
			return nil, err
		}
		msgs = append(msgs, m)
		from = m.Seq + 1
		size += len(m.Data)
	}
	return msgs, nil
}

// directMessage reads one answer to a direct get, which any replica may give.
func directMessage(m *nats.Msg) (Message, error) {
	switch code := status(m); code {
	case "":
	case "404", "204":
		return Message{}, ErrNotFound
	default:
		return Message{}, fmt.Errorf("direct get: %s %s", code, m.Header.Get("Description"))
	}
	seq, err := strconv.ParseUint(m.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return Message{}, err
	}
	at, err := time.Parse(time.RFC3339Nano, m.Header.Get(jetstream.TimeStampHeaer))
	return Message{Subject: m.Header.Get(jetstream.SubjectHeader), Seq: seq, Data: m.Data, Time: at}, err
}

// ScanDirect is a faster scan for streams that allow direct gets.
func (s Stream) ScanDirect(ctx context.Context, subject string, from uint64, limit int) ([]Message, error) {
	return untilAnswered(ctx, func() ([]Message, error) { return s.scanDirectOnce(ctx, subject, from, limit) })
}

func (s Stream) scanDirectOnce(ctx context.Context, subject string, from uint64, limit int) ([]Message, error) {
	s, err := s.bound()
	if err != nil {
		return nil, err
	}
	body, err := json.Marshal(apiRequest{Seq: max(from, 1), NextFor: subject, Batch: limit, MaxBytes: maxBatchBytes})
	if err != nil {
		return nil, err
	}
	x := s.c.begin(limit+1, requestTimeout)
	defer x.end()
	if err := s.c.send(&nats.Msg{Subject: s.c.api + "DIRECT.GET." + string(s.name), Reply: x.reply, Data: body}); err != nil {
		return nil, err
	}
	var msgs []Message
	for {
		answer, err := x.next(ctx)
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", s.name, err)
		}
		m, err := directMessage(answer)
		if errors.Is(err, ErrNotFound) {
			return msgs, nil
		}
		if err != nil {
			return nil, err
		}
		msgs = append(msgs, m)
	}
}

// Span describes what a stream holds.
type Span struct {
	// Created tells a stream from an earlier one of the same name.
	Created     time.Time
	First, Last uint64
	FirstAt     time.Time
	Messages    uint64
	Bytes       uint64
	Consumers   int
	// LostBytes is what the server has cut off its files as damaged, since it started.
	LostBytes uint64
}

// Span asks the stream's leader what it holds.
func (s Stream) Span(ctx context.Context) (Span, error) {
	reply, err := s.ask(ctx, "STREAM.INFO", apiRequest{})
	st := reply.State
	return Span{Created: reply.Created, First: st.FirstSeq, Last: st.LastSeq, FirstAt: st.FirstTime,
		Messages: st.Msgs, Bytes: st.Bytes, Consumers: st.Consumers, LostBytes: st.Lost.Bytes}, err
}

// Counts returns the number of messages on each subject that matches filter.
func (s Stream) Counts(ctx context.Context, filter string) (map[string]uint64, error) {
	counts := map[string]uint64{}
	for offset := 0; ; {
		reply, err := s.ask(ctx, "STREAM.INFO", apiRequest{Subjects: filter, Offset: offset})
		if err != nil {
			return nil, err
		}
		for subject, n := range reply.State.Subjects {
			counts[subject] = n
		}
		offset += len(reply.State.Subjects)
		if offset >= reply.Total || len(reply.State.Subjects) == 0 {
			return counts, nil
		}
	}
}

// Purge removes the messages on subject, or all if it is empty, below sequence before (0: no bound).
func (s Stream) Purge(ctx context.Context, subject string, before uint64) error {
	if before == 1 {
		return nil // nothing lies below it
	}
	_, err := s.ask(ctx, "STREAM.PURGE", apiRequest{Filter: subject, Seq: before})
	return err
}

// Remove deletes one message. It is no error if the message is gone already.
func (s Stream) Remove(ctx context.Context, seq uint64) error {
	_, err := s.ask(ctx, "STREAM.MSG.DELETE", apiRequest{Seq: seq, NoErase: true})
	// The server has several errors for an absent message, and shares one with real failures.
	if hasCode(err, errCodeDeleteFailed) || hasCode(err, errCodeNoSuchSequence) {
		if _, getErr := s.get(ctx, apiRequest{Seq: seq}); errors.Is(getErr, ErrNotFound) {
			return nil
		}
	}
	return err
}

// ScanThrough hands over, in order, every message on subject from sequence from to last. It reads
// from any replica, and from the leader where the replica is behind.
func (s Stream) ScanThrough(ctx context.Context, subject string, from, last uint64, handle func([]Message) error) error {
	for from <= last {
		msgs, err := s.ScanDirect(ctx, subject, from, MaxBatch)
		if err == nil && len(msgs) == 0 {
			msgs, err = s.Scan(ctx, subject, from, 1)
		}
		if err != nil || len(msgs) == 0 {
			return err
		}
		from = msgs[len(msgs)-1].Seq + 1
		if err := handle(slices.DeleteFunc(msgs, func(m Message) bool { return m.Seq > last })); err != nil {
			return err
		}
	}
	return nil
}

// These bound what a caller holds in memory, of a stream that an edge can write to.
const (
	maxLastBytes = 32 << 20
	maxListBytes = 256 << 20
)

var errTooMuch = errors.New("the stream holds far more than Outrider writes there")

// LastOfEach reads, from the leader, the last message of each subject that matches filter.
func (s Stream) LastOfEach(ctx context.Context, filter string) ([]Message, error) {
	counts, err := s.Counts(ctx, filter)
	if err != nil {
		return nil, err
	}
	var size atomic.Int64
	msgs := make([]Message, len(counts))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(16)
	for i, subject := range slices.Sorted(maps.Keys(counts)) {
		g.Go(func() (err error) {
			msgs[i], err = s.Last(ctx, subject)
			if errors.Is(err, ErrNotFound) { // it has just been removed
				return nil
			}
			if size.Add(int64(len(msgs[i].Data))) > maxLastBytes {
				return errTooMuch
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(msgs, func(m Message) bool { return m.Seq == 0 }), nil
}
