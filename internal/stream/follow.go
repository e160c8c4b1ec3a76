package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// defaultWindow exceeds the largest message that a server should allow.
	defaultWindow = 9 << 20
	// idleCheck is how long a follower gets nothing before it asks the leader whether there is more.
	// Two such answers in a row mean that it has stalled.
	idleCheck = 2500 * time.Millisecond
	// maxIdleCheck bounds that time, which doubles with each stall in case a slow link is the cause.
	maxIdleCheck = 30 * time.Second
)

// FollowConfig says what to follow.
type FollowConfig struct {
	// Subject filters the messages. Default: all.
	Subject string
	// From is the first sequence. Default: the start of the stream.
	From uint64
	// Batch is the most messages to hand over at once. Default: 1,000.
	Batch int
	// Window is how many bytes are read ahead. It grows if one message is larger. Default: 9 MiB.
	Window int
	// Strict makes Follow return ErrRewound if the stream has lost a message that was handed over.
	Strict bool
}

// ErrRewound reports that a stream has lost its end, to a power cut or a restore, and gives
// those sequences out again.
var ErrRewound = errors.New("the stream has lost its last messages")

// follower reads a stream through one ordered consumer after another.
type follower struct {
	s      Stream
	cfg    FollowConfig // From is the next sequence to hand over
	handle func([]Message) error
	check  time.Duration // see idleCheck
	last   model.Mark    // the last message handed over
}

// Follow hands every message to handle, once and in order, as many at a time as have arrived.
// It outlasts every fault of NATS, and returns when ctx ends or handle fails.
//
// nats.go's ordered consumer recovers from lost messages and missed heartbeats. As a second
// defence, a follower that gets nothing while the leader has more logs that and starts again.
func (s Stream) Follow(ctx context.Context, cfg FollowConfig, handle func([]Message) error) error {
	cfg.From = max(cfg.From, 1)
	cfg.Batch = cmp.Or(cfg.Batch, 1000)
	cfg.Window = cmp.Or(cfg.Window, defaultWindow)
	f := &follower{s: s, cfg: cfg, handle: handle, check: idleCheck}
	for {
		var (
			r       *reading
			rewound bool
		)
		err := retry.Do(ctx, s.c.cfg.Log, "read "+string(s.name), func() (err error) {
			rewound, err = f.rewound(ctx)
			if err == nil && !rewound {
				r, err = f.open(ctx)
			}
			return err
		})
		if rewound {
			return fmt.Errorf("%s: %w", s.name, ErrRewound)
		}
		if err != nil {
			return err
		}
		err = f.read(ctx, r)
		r.close(ctx)
		if err != nil {
			return err
		}
	}
}

func (f *follower) rewound(ctx context.Context) (bool, error) {
	if !f.cfg.Strict || f.last.Seq == 0 {
		return false, nil
	}
	m, err := f.s.Get(ctx, f.last.Seq)
	if !errors.Is(err, ErrNotFound) {
		return err == nil && m.Mark() != f.last, err
	}
	span, err := f.s.Span(ctx)
	return err == nil && span.Last < f.last.Seq, err
}

// reading is one ordered consumer, and the messages that it has received.
type reading struct {
	s         Stream // on the connection that the consumer uses
	consumer  jetstream.Consumer
	consuming jetstream.ConsumeContext
	dropped   <-chan struct{}
	msgs      chan Message
	space     *semaphore.Weighted // bounds the bytes in msgs
	stop      context.CancelFunc
}

func (f *follower) open(ctx context.Context) (*reading, error) {
	s, err := f.s.bound()
	if err != nil {
		return nil, err
	}
	c := s.c
	cfg := jetstream.OrderedConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: f.cfg.From, InactiveThreshold: time.Minute,
	}
	if f.cfg.Subject != "" {
		cfg.FilterSubjects = []string{f.cfg.Subject}
	}
	r := &reading{s: s, dropped: c.Dropped(), msgs: make(chan Message, f.cfg.Batch), space: semaphore.NewWeighted(int64(f.cfg.Window))}
	creating, cancel := c.whileConnected(ctx, requestTimeout)
	defer cancel()
	r.consumer, err = c.jetStream().OrderedConsumer(creating, string(f.s.name), cfg)
	if err == nil {
		err = s.reach(creating, r.consumer.CachedInfo().Name)
	}
	if err != nil {
		return nil, c.explain(creating, err)
	}
	// The consumer has no replicas, so it dies in silence with its server. Heartbeats show that.
	heartbeat := time.Second
	if c.InProcess() {
		heartbeat = 15 * time.Second
	}
	var receiving context.Context
	receiving, r.stop = context.WithCancel(ctx)
	window := f.cfg.Window
	r.consuming, err = r.consumer.Consume(func(m jetstream.Msg) { r.receive(receiving, m, window) },
		jetstream.PullMaxBytes(window), jetstream.PullHeartbeat(heartbeat))
	if err != nil {
		r.stop()
		return nil, err
	}
	return r, nil
}

// receive blocks while the handler is behind, which keeps nats.go from pulling more.
func (r *reading) receive(ctx context.Context, m jetstream.Msg, window int) {
	ack, ok := parseAck(m.Reply())
	if !ok || ctx.Err() != nil || r.space.Acquire(ctx, int64(min(len(m.Data()), window))) != nil {
		r.stop() // nothing may follow a message that was left out
		return
	}
	select {
	case r.msgs <- Message{Subject: m.Subject(), Seq: ack.streamSeq, Data: m.Data(), Time: ack.time(), Header: m.Headers()}:
	case <-ctx.Done():
	}
}

// read hands messages over. It returns nil when the consumer is to be replaced.
func (f *follower) read(ctx context.Context, r *reading) error {
	idle := time.NewTimer(f.check)
	defer idle.Stop()
	behind := false // the leader had more at the last check, and nothing has arrived since
	for {
		select {
		case m := <-r.msgs:
			if err := f.handOver(r, m); err != nil {
				return err
			}
			behind = false
			f.check = idleCheck
		case <-idle.C:
			if now, _ := f.s.bound(); now != r.s { // the stream's Switch has been set to another connection
				return nil
			}
			next, err := f.s.Next(ctx, cmp.Or(f.cfg.Subject, ">"), f.cfg.From)
			if err == nil && len(r.msgs) == 0 && f.stalled(next, behind) {
				return nil
			}
			behind = err == nil
		case <-r.dropped:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
		idle.Reset(f.check)
	}
}

// handOver passes first to the handler, with the messages that wait behind it.
func (f *follower) handOver(r *reading, first Message) error {
	batch := append(make([]Message, 0, 1+len(r.msgs)), first)
	for len(batch) < f.cfg.Batch && len(r.msgs) > 0 {
		batch = append(batch, <-r.msgs)
	}
	for _, m := range batch {
		r.space.Release(int64(min(len(m.Data), f.cfg.Window)))
	}
	// A server that restarts can bring the consumer back at its starting position.
	batch = slices.DeleteFunc(batch, func(m Message) bool { return m.Seq < f.cfg.From })
	if len(batch) == 0 {
		return nil
	}
	f.last = batch[len(batch)-1].Mark()
	f.cfg.From = f.last.Seq + 1
	return f.handle(batch)
}

// stalled reports whether to start again, given a message that the leader has and that has not arrived.
func (f *follower) stalled(next Message, behind bool) bool {
	const headers = 64 << 10
	if size := len(next.Data) + headers; size > f.cfg.Window {
		f.cfg.Window = 2 * size
		return true
	}
	if behind {
		f.s.c.cfg.Log.Warn("a reader got nothing while the stream had more; starting it again",
			"stream", f.s.name, "sequence", next.Seq, "waited", 2*f.check)
		f.check = min(2*f.check, maxIdleCheck)
	}
	return behind
}

func (r *reading) close(ctx context.Context) {
	r.stop()
	// Both calls wait for a lock that nats.go holds for as long as it tries to replace the consumer.
	name := make(chan string, 1)
	go func() {
		r.consuming.Stop()
		name <- r.consumer.CachedInfo().Name
	}()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 250*time.Millisecond)
	defer cancel()
	select {
	case name := <-name:
		_ = r.s.DeleteConsumer(ctx, name) // the server removes it by itself if this fails
	case <-ctx.Done():
	}
}
