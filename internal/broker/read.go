package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

var (
	// ErrNotFound reports that a stream holds no such message.
	ErrNotFound = errors.New("not found")
	// ErrNoStream reports that a stream has not been created.
	ErrNoStream = errors.New("the stream does not exist")
)

const errCodeDeleteFailed jetstream.ErrorCode = 10057

// stored is a message as its stream holds it.
type stored struct {
	Subject string    `json:"subject"`
	Seq     uint64    `json:"seq"`
	Data    []byte    `json:"data"`
	Time    time.Time `json:"time"`
}

// apiReply holds the members of the JetStream API's answers that are used here.
type apiReply struct {
	Error     *jetstream.APIError   `json:"error"`
	Message   stored                `json:"message"`
	Created   time.Time             `json:"created"`
	State     jetstream.StreamState `json:"state"`
	Total     int                   `json:"total"`
	Consumers []string              `json:"consumers"`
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
func (b *Broker) ask(ctx context.Context, op string, s Stream, req apiRequest) (apiReply, error) {
	body, err := json.Marshal(req)
	if err != nil {
		return apiReply{}, err
	}
	return b.askRaw(ctx, op+"."+string(s), body)
}

func (b *Broker) askRaw(ctx context.Context, op string, body []byte) (apiReply, error) {
	var reply apiReply
	m, err := b.request(ctx, &nats.Msg{Subject: b.api + op, Data: body}, requestTimeout)
	if err == nil {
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

func (b *Broker) get(ctx context.Context, s Stream, req apiRequest) (stored, error) {
	reply, err := b.ask(ctx, "STREAM.MSG.GET", s, req)
	return reply.Message, err
}

// scan returns messages on subject from sequence from on: up to limit, and about one batch's bytes.
func (b *Broker) scan(ctx context.Context, s Stream, subject string, from uint64, limit int) ([]stored, error) {
	var msgs []stored
	for size := 0; len(msgs) < limit && size < maxBatchBytes; {
		m, err := b.get(ctx, s, apiRequest{Seq: max(from, 1), NextFor: subject})
		if errors.Is(err, ErrNotFound) {
			break
		}
		if err != nil {
			return nil, err
		}
		msgs, from, size = append(msgs, m), m.Seq+1, size+len(m.Data)
	}
	return msgs, nil
}

// directMessage reads one answer to a direct get, which any replica may give.
func directMessage(m *nats.Msg) (stored, error) {
	switch code := status(m); code {
	case "":
	case "404", "204":
		return stored{}, ErrNotFound
	default:
		return stored{}, fmt.Errorf("direct get: %s %s", code, m.Header.Get("Description"))
	}
	seq, err := strconv.ParseUint(m.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return stored{}, err
	}
	at, err := time.Parse(time.RFC3339Nano, m.Header.Get(jetstream.TimeStampHeaer))
	return stored{Subject: m.Header.Get(jetstream.SubjectHeader), Seq: seq, Data: m.Data, Time: at}, err
}

// scanDirect is a faster scan for streams that allow direct gets.
func (b *Broker) scanDirect(ctx context.Context, s Stream, subject string, from uint64, limit int) ([]stored, error) {
	return untilAnswered(ctx, func() ([]stored, error) { return b.scanDirectOnce(ctx, s, subject, from, limit) })
}

func (b *Broker) scanDirectOnce(ctx context.Context, s Stream, subject string, from uint64, limit int) ([]stored, error) {
	body, err := json.Marshal(apiRequest{Seq: max(from, 1), NextFor: subject, Batch: limit, MaxBytes: maxBatchBytes})
	if err != nil {
		return nil, err
	}
	x := b.begin(limit+1, requestTimeout)
	defer x.end()
	if err := b.send(&nats.Msg{Subject: b.api + "DIRECT.GET." + string(s), Reply: x.reply, Data: body}); err != nil {
		return nil, err
	}
	var msgs []stored
	for {
		answer, err := x.next(ctx)
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", s, err)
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
}

// Span asks the stream's leader what it holds.
func (b *Broker) Span(ctx context.Context, s Stream) (Span, error) {
	reply, err := b.ask(ctx, "STREAM.INFO", s, apiRequest{})
	st := reply.State
	return Span{Created: reply.Created, First: st.FirstSeq, Last: st.LastSeq, FirstAt: st.FirstTime,
		Messages: st.Msgs, Bytes: st.Bytes, Consumers: st.Consumers}, err
}

// StoredAt returns when a stream stored a message. That tells the message from another that took
// its sequence after the stream lost its end.
func (b *Broker) StoredAt(ctx context.Context, s Stream, seq uint64) (time.Time, error) {
	m, err := b.get(ctx, s, apiRequest{Seq: seq})
	return m.Time, err
}

// counts returns the number of messages on each subject that matches filter.
func (b *Broker) counts(ctx context.Context, s Stream, filter string) (map[string]uint64, error) {
	counts := map[string]uint64{}
	for offset := 0; ; {
		reply, err := b.ask(ctx, "STREAM.INFO", s, apiRequest{Subjects: filter, Offset: offset})
		if err != nil {
			return nil, err
		}
		for subject, n := range reply.State.Subjects {
			counts[subject] = n
		}
		if offset += len(reply.State.Subjects); offset >= reply.Total || len(reply.State.Subjects) == 0 {
			return counts, nil
		}
	}
}

// purge removes the messages on subject, or all if it is empty, below sequence before (0: no bound).
func (b *Broker) purge(ctx context.Context, s Stream, subject string, before uint64) error {
	if before == 1 {
		return nil // nothing lies below it
	}
	if _, err := b.ask(ctx, "STREAM.PURGE", s, apiRequest{Filter: subject, Seq: before}); err != nil {
		return err
	}
	return b.commit(s)
}

// remove deletes one message. It is no error if the message is gone already.
func (b *Broker) remove(ctx context.Context, s Stream, seq uint64) error {
	_, err := b.ask(ctx, "STREAM.MSG.DELETE", s, apiRequest{Seq: seq, NoErase: true})
	if err == nil {
		return b.commit(s)
	}
	// The server has several errors for an absent message, and shares one with real failures.
	if hasCode(err, errCodeDeleteFailed) || hasCode(err, 10043) {
		if _, getErr := b.get(ctx, s, apiRequest{Seq: seq}); errors.Is(getErr, ErrNotFound) {
			return nil
		}
	}
	return err
}
