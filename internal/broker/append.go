package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// A batch stays within the server's limit of 1,000 messages and well below its inbound queue.
	maxBatchMessages = 1000
	maxBatchBytes    = 8 << 20
	// atomicWorthwhile is the size from which an atomic batch, which a single server stages in
	// files of its own, costs less than a sync for each message.
	atomicWorthwhile = 24

	errCodeAtomicDuplicate jetstream.ErrorCode = 10201
)

// outgoing is a message to store. Its payload is head followed by body, so that a body can go
// to many subjects without a copy for each.
type outgoing struct {
	subject    string
	id         string // for dedupe
	ttl        string
	head, body []byte
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

func (b *Broker) publish(m outgoing, reply string, header nats.Header) error {
	if header == nil && (m.id != "" || m.ttl != "") {
		header = nats.Header{}
	}
	if m.id != "" {
		header[jetstream.MsgIDHeader] = []string{m.id}
	}
	if m.ttl != "" {
		header[jetstream.MsgTTLHeader] = []string{m.ttl}
	}
	data := m.body
	if len(m.head) > 0 {
		buf := scratch.Get().(*[]byte)
		defer scratch.Put(buf)
		*buf = append(append((*buf)[:0], m.head...), m.body...)
		data = *buf
	}
	return b.send(&nats.Msg{Subject: m.subject, Reply: reply, Header: header, Data: data})
}

// pubAck is the server's answer to a publish or a batch.
type pubAck struct {
	Type      string              `json:"type"` // set on the progress reports of a fast batch
	Seq       uint64              `json:"seq"`
	Count     int                 `json:"count"`
	Duplicate bool                `json:"duplicate"`
	Error     *jetstream.APIError `json:"error"`
}

func (x *exchange) nextAck(ctx context.Context) (pubAck, *nats.Msg, error) {
	for {
		var ack pubAck
		m, err := x.next(ctx)
		if err != nil {
			return ack, nil, err
		}
		if len(m.Data) == 0 {
			continue // an atomic batch has been opened
		}
		if err := json.Unmarshal(m.Data, &ack); err != nil {
			return ack, nil, fmt.Errorf("read the acknowledgement: %w", err)
		}
		if ack.Error != nil {
			return ack, m, ack.Error
		}
		return ack, m, nil
	}
}

func (b *Broker) appendOne(ctx context.Context, m outgoing, header nats.Header) (pubAck, error) {
	return untilAnswered(ctx, func() (pubAck, error) { return b.appendOnce(ctx, m, header) })
}

func (b *Broker) appendOnce(ctx context.Context, m outgoing, header nats.Header) (pubAck, error) {
	x := b.begin(1, requestTimeout)
	defer x.end()
	if err := b.publish(m, x.reply, header); err != nil {
		return pubAck{}, err
	}
	ack, _, err := x.nextAck(ctx)
	return ack, err
}

// appendInTurn waits for each message before it sends the next.
func (b *Broker) appendInTurn(ctx context.Context, msgs []outgoing) ([]pubAck, error) {
	acks := make([]pubAck, len(msgs))
	for i, m := range msgs {
		var err error
		if acks[i], err = b.appendOne(ctx, m, nil); err != nil {
			return nil, err
		}
	}
	return acks, nil
}

// appendEach sends unrelated messages together. Each has its own fate: an ack's Error is its refusal.
func (b *Broker) appendEach(ctx context.Context, msgs []outgoing) ([]pubAck, error) {
	x := b.begin(len(msgs), requestTimeout)
	defer x.end()
	for i, m := range msgs {
		if err := b.publish(m, x.reply+"."+strconv.Itoa(i), nil); err != nil {
			return nil, err
		}
	}
	acks := make([]pubAck, len(msgs))
	for range msgs {
		ack, m, err := x.nextAck(ctx)
		if m == nil {
			return nil, err
		}
		i, err := strconv.Atoi(lastToken(m.Subject))
		if err != nil || i >= len(acks) {
			return nil, fmt.Errorf("unexpected acknowledgement on %s", m.Subject)
		}
		acks[i] = ack
	}
	return acks, nil
}

// appendAtomic stores all of msgs or none, with one sync. headers, if given, are those of each message.
func (b *Broker) appendAtomic(ctx context.Context, msgs []outgoing, headers ...nats.Header) ([]pubAck, error) {
	// The server says nothing until it has staged and stored them all, and a retry of what it did
	// store goes one by one.
	x := b.begin(4, requestTimeout+requestTimeout*time.Duration(len(msgs))/maxBatchMessages)
	defer x.end()
	id := []string{model.NewID("")[10:]}
	for i, m := range msgs {
		header := make(nats.Header, 4)
		if i < len(headers) {
			header = headers[i]
		}
		header["Nats-Batch-Id"], header["Nats-Batch-Sequence"] = id, []string{strconv.Itoa(i + 1)}
		reply := ""
		if i == 0 || i == len(msgs)-1 {
			reply = x.reply
		}
		if i == len(msgs)-1 {
			header["Nats-Batch-Commit"] = []string{"1"}
		}
		if err := b.publish(m, reply, header); err != nil {
			return nil, err
		}
	}
	last, _, err := x.nextAck(ctx)
	if err != nil {
		return nil, err
	}
	acks := make([]pubAck, len(msgs))
	for i := range acks {
		acks[i].Seq = last.Seq - uint64(len(msgs)-1-i)
	}
	return acks, nil
}

// appendFast sends msgs as a fast batch that stops at the first gap or refusal, so what is
// stored is always a prefix. The server skips duplicates without saying which they were.
func (b *Broker) appendFast(ctx context.Context, msgs []outgoing) error {
	const start, add, commit = ".0.$FI", ".1.$FI", ".2.$FI"
	x := b.begin(len(msgs)+4, requestTimeout)
	defer x.end()
	// The reply subject carries the batch's id, how often to report progress, and the gap mode.
	prefix := x.reply + "." + model.NewID("")[10:] + ".250.fail."
	for i, m := range msgs {
		op := add
		switch i {
		case len(msgs) - 1:
			op = commit
		case 0:
			op = start
		}
		if err := b.publish(m, prefix+strconv.Itoa(i+1)+op, nil); err != nil {
			return err
		}
	}
	for {
		ack, _, err := x.nextAck(ctx)
		switch {
		case err != nil:
			return err
		case ack.Type == "ack":
		case ack.Type == "" && ack.Count == len(msgs):
			return nil
		default:
			return errors.New("the server received only part of a batch")
		}
	}
}

func hasCode(err error, code jetstream.ErrorCode) bool {
	var api *jetstream.APIError
	return errors.As(err, &api) && api.ErrorCode == code
}

// firstBatch returns how many of msgs fit in one batch.
func firstBatch(msgs []outgoing) int {
	size := 0
	for i, m := range msgs {
		if size += len(m.head) + len(m.body); i == maxBatchMessages || i > 0 && size > maxBatchBytes {
			return i
		}
	}
	return len(msgs)
}

// appendInOrder stores msgs in one stream, in order, skipping duplicates. After an error a
// prefix may be stored, so calling again with the same messages keeps the order.
func (b *Broker) appendInOrder(ctx context.Context, s Stream, msgs []outgoing) error {
	for len(msgs) > 0 {
		n := firstBatch(msgs)
		if err := b.appendBatch(ctx, s, msgs[:n]); err != nil {
			b.doubtful.Store(s, struct{}{})
			return fmt.Errorf("store in %s: %w", s, err)
		}
		msgs = msgs[n:]
	}
	return b.commit(s)
}

func (b *Broker) appendBatch(ctx context.Context, s Stream, msgs []outgoing) error {
	// A fast batch also skips the duplicate of a message that a cluster has not committed yet.
	// Only a single publish tells the two apart, so the retry of a failure goes one by one.
	if _, doubt := b.doubtful.LoadAndDelete(s); doubt || len(msgs) == 1 {
		_, err := b.appendInTurn(ctx, msgs)
		return err
	}
	if b.atomicPays(s, len(msgs)) {
		if _, err := b.appendAtomic(ctx, msgs); !hasCode(err, errCodeAtomicDuplicate) {
			return err
		}
	}
	return b.appendFast(ctx, msgs)
}
