package stream

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// atomicWorthwhile is the size from which an atomic batch, which a single server stages in
	// files of its own, costs less than a sync for each message.
	atomicWorthwhile = 24
	// maxOpenBatches keeps one connection well inside what a stream takes at once: 50 atomic batches,
	// and an inbound queue of 100,000 messages or 128 MiB. Past those, the server refuses or drops.
	maxOpenBatches = 8

	errCodeWriteUnderWay   jetstream.ErrorCode = 10164
	errCodeAtomicDuplicate jetstream.ErrorCode = 10201
)

// appender picks the cheapest way to write a batch, for the kind of server that it is connected to.
type appender struct {
	c *Conn
	// synced is set for a single server that syncs each write, and local for a server in this process.
	synced, local bool
	open          chan struct{} // holds a token for each batch that acked has under way
	failed        sync.Map      // names of the streams whose last ordered batch failed
}

func newAppender(c *Conn) *appender {
	return &appender{c: c, synced: c.cfg.SyncedWrites, local: c.InProcess(), open: make(chan struct{}, maxOpenBatches)}
}

// atomicPays reports whether n messages cost less as an atomic batch, which shares one sync.
func (a *appender) atomicPays(n int) bool { return a.synced && n >= atomicWorthwhile }

// ordered stores a prefix of msgs, or all of them.
func (a *appender) ordered(ctx context.Context, s Name, msgs []Outgoing) (err error) {
	defer func() {
		if err != nil {
			a.failed.Store(s, struct{}{})
		}
	}()
	// A fast batch also skips the duplicate of a message that a cluster has not committed yet.
	// Only a single publish tells the two apart, so the retry of a failure goes one by one.
	if _, retrying := a.failed.LoadAndDelete(s); retrying || len(msgs) == 1 {
		_, err := a.inTurn(ctx, msgs)
		return err
	}
	if a.atomicPays(len(msgs)) {
		if _, err := a.atomic(ctx, msgs); !hasCode(err, errCodeAtomicDuplicate) {
			return err
		}
	}
	_, err = a.fast(ctx, msgs)
	return err
}

// unbroken stores msgs with no other writer's message between them, or nothing if the first is
// refused. It returns the sequence of the last.
func (a *appender) unbroken(ctx context.Context, msgs []Outgoing) (uint64, error) {
	// A fast batch costs less, and will do where no other process can write.
	if len(msgs) > 1 && a.c.Exclusive() {
		return a.fast(ctx, msgs)
	}
	acks, err := a.atomic(ctx, msgs)
	if err != nil {
		return 0, err
	}
	return acks[len(acks)-1].Seq, nil
}

// acked is ordered, and tells which messages were duplicates. A fast batch cannot.
func (a *appender) acked(ctx context.Context, msgs []Outgoing, uncapped bool) ([]pubAck, error) {
	select {
	case a.open <- struct{}{}:
		defer func() { <-a.open }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// A server in this process misses no message. Unless there is a cap that a smaller one may
	// still fit under, it also refuses every message after the first that it refuses.
	if a.local && uncapped && !a.synced {
		acks, err := a.each(ctx, msgs)
		return acks, cmp.Or(err, firstRefusal(acks))
	}
	// A few round trips to a server in this process cost less than staging a batch.
	if !a.local || len(msgs) >= atomicWorthwhile {
		if acks, err := a.atomic(ctx, msgs); !hasCode(err, errCodeAtomicDuplicate) {
			return acks, err
		}
	}
	return a.inTurn(ctx, msgs)
}

// unordered stores messages that have each their own fate: an ack's Error is its refusal.
func (a *appender) unordered(ctx context.Context, msgs []Outgoing) ([]pubAck, error) {
	if a.atomicPays(len(msgs)) {
		if acks, err := a.atomic(ctx, msgs); !hasCode(err, errCodeAtomicDuplicate) {
			return acks, err
		}
	}
	return a.each(ctx, msgs)
}

// pubAck is the server's answer to a publish or a batch.
type pubAck struct {
	Ack
	Type  string              `json:"type"` // set on the progress reports of a fast batch
	Count int                 `json:"count"`
	Error *jetstream.APIError `json:"error"`
}

func firstRefusal(acks []pubAck) error {
	for _, ack := range acks {
		if ack.Error != nil {
			return ack.Error
		}
	}
	return nil
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

func (a *appender) publish(m Outgoing, reply string) error {
	data := m.Body
	if len(m.Head) > 0 {
		buf := scratch.Get().(*[]byte)
		defer scratch.Put(buf)
		*buf = append(append((*buf)[:0], m.Head...), m.Body...)
		data = *buf
	}
	return a.c.send(&nats.Msg{Subject: m.Subject, Reply: reply, Header: m.header(), Data: data})
}

func (a *appender) one(ctx context.Context, m Outgoing) (pubAck, error) {
	return untilAnswered(ctx, func() (pubAck, error) {
		x := a.c.begin(1, requestTimeout)
		defer x.end()
		if err := a.publish(m, x.reply); err != nil {
			return pubAck{}, err
		}
		ack, _, err := x.nextAck(ctx)
		return ack, err
	})
}

// inTurn waits for each message before it sends the next.
func (a *appender) inTurn(ctx context.Context, msgs []Outgoing) ([]pubAck, error) {
	acks := make([]pubAck, len(msgs))
	for i, m := range msgs {
		ack, err := a.one(ctx, m)
		if err != nil {
			return nil, err
		}
		acks[i] = ack
	}
	return acks, nil
}

// each sends all the messages, and then waits for the answer to each.
func (a *appender) each(ctx context.Context, msgs []Outgoing) ([]pubAck, error) {
	x := a.c.begin(len(msgs), requestTimeout)
	defer x.end()
	for i, m := range msgs {
		if err := a.publish(m, x.reply+"."+strconv.Itoa(i)); err != nil {
			return nil, err
		}
	}
	acks := make([]pubAck, len(msgs))
	for range msgs {
		ack, m, err := x.nextAck(ctx)
		if m == nil {
			return nil, err
		}
		i, err := strconv.Atoi(LastToken(m.Subject))
		if err != nil || i >= len(acks) {
			return nil, fmt.Errorf("unexpected acknowledgement on %s", m.Subject)
		}
		acks[i] = ack
	}
	return acks, nil
}

// atomic stores all of msgs or none, with one sync.
func (a *appender) atomic(ctx context.Context, msgs []Outgoing) ([]pubAck, error) {
	if len(msgs) == 1 {
		return a.inTurn(ctx, msgs)
	}
	batch := make([]*nats.Msg, len(msgs))
	for i, m := range msgs {
		batch[i] = &nats.Msg{Subject: m.Subject, Header: m.header(), Data: m.Body}
		if len(m.Head) > 0 {
			batch[i].Data = slices.Concat(m.Head, m.Body)
		}
	}
	// The server says nothing until it has staged and stored them all, so a large batch gets longer.
	ctx, cancel := a.c.whileConnected(ctx, requestTimeout+requestTimeout*time.Duration(len(msgs))/MaxBatch)
	defer cancel()
	last, err := jetstreamext.PublishMsgBatch(ctx, a.c.jetStream(), batch, jetstreamext.BatchFlowControl{AckTimeout: requestTimeout})
	if err != nil {
		a.c.noteRefusal(err)
		return nil, a.c.explain(ctx, err)
	}
	if last.BatchSize != uint64(len(msgs)) {
		return nil, fmt.Errorf("the server acknowledged %d messages of a batch of %d", last.BatchSize, len(msgs))
	}
	acks := make([]pubAck, len(msgs))
	for i := range acks {
		acks[i].Seq = last.Sequence - uint64(len(msgs)-1-i)
	}
	return acks, nil
}

// fast sends msgs as a fast batch that stops at the first gap or refusal, so what is
// stored is always a prefix. The server skips duplicates without saying which they were.
// orbit's publisher is not used: it waits for the answer to the first message, a second round trip.
func (a *appender) fast(ctx context.Context, msgs []Outgoing) (last uint64, err error) {
	const start, add, commit = ".0.$FI", ".1.$FI", ".2.$FI"
	x := a.c.begin(len(msgs)+4, requestTimeout)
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
		if err := a.publish(m, prefix+strconv.Itoa(i+1)+op); err != nil {
			return 0, err
		}
	}
	for {
		ack, _, err := x.nextAck(ctx)
		switch {
		case err != nil:
			return 0, err
		case ack.Type == "ack":
		case ack.Type == "" && ack.Count == len(msgs):
			return ack.Seq, nil
		default:
			return 0, errors.New("the server received only part of a batch")
		}
	}
}

func (x *exchange) nextAck(ctx context.Context) (pubAck, *nats.Msg, error) {
	var ack pubAck
	m, err := x.next(ctx)
	if err != nil {
		return ack, nil, err
	}
	if err := json.Unmarshal(m.Data, &ack); err != nil {
		return ack, nil, fmt.Errorf("read the acknowledgement: %w", err)
	}
	if ack.Error != nil {
		x.c.noteRefusal(ack.Error)
		return ack, m, ack.Error
	}
	return ack, m, nil
}

func hasCode(err error, code jetstream.ErrorCode) bool {
	var api *jetstream.APIError
	return errors.As(err, &api) && api.ErrorCode == code
}

// LastToken returns what follows the last dot of a subject.
func LastToken(subject string) string { return subject[strings.LastIndexByte(subject, '.')+1:] }
