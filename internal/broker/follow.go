package broker

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// The most messages that a follower reads ahead, and so hands over at once. A page holds hundreds
// of records, and a reader that is far behind has two such batches in memory.
const (
	followBatch     = 1000
	followPageBatch = 32
)

// follower buffers one consumer's messages for the goroutine that follows the stream.
type follower struct {
	wake  chan struct{}
	batch int

	mu      sync.Mutex // guards the rest
	msgs    []delivered
	pulling bool
	err     error
}

func (f *follower) update(change func()) {
	f.mu.Lock()
	change()
	f.mu.Unlock()
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *follower) message(m delivered, last bool) {
	f.update(func() { f.msgs, f.pulling = append(f.msgs, m), !last })
}
func (f *follower) pulled()          { f.update(func() { f.pulling = false }) }
func (f *follower) broken(err error) { f.update(func() { f.err = err }) }

// follow hands every message from sequence from on to handle, in order, as many at a time as
// have arrived. It outlasts every fault of NATS, and returns when ctx ends or handle fails.
func (b *Broker) follow(ctx context.Context, s Stream, from uint64, batch int, handle func([]delivered) error) error {
	from = max(from, 1)
	for {
		var (
			f *follower
			c *consumer
		)
		err := retry.Do(ctx, b.cfg.Log, "read "+string(s), func() (err error) {
			f = &follower{wake: make(chan struct{}, 1), batch: batch}
			c, err = b.consume(ctx, s, jetstream.ConsumerConfig{
				Name: model.NewID("follow_"), Replicas: 1, AckPolicy: jetstream.AckNonePolicy, InactiveThreshold: time.Minute,
				DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: from,
			}, f)
			return err
		})
		if err != nil {
			return err
		}
		err = f.drain(ctx, c, func(msgs []delivered) error {
			from = msgs[len(msgs)-1].Seq + 1
			return handle(msgs)
		})
		// The server removes the consumer by itself if this fails.
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 250*time.Millisecond)
		_ = c.close(closing)
		cancel()
		if err != nil {
			return err
		}
	}
}

// drain returns nil when the consumer breaks.
func (f *follower) drain(ctx context.Context, c *consumer, handle func([]delivered) error) error {
	for {
		f.mu.Lock()
		msgs, broken, pull := f.msgs, f.err, !f.pulling
		f.msgs, f.pulling = nil, true
		f.mu.Unlock()
		if pull {
			c.more(f.batch)
		}
		if len(msgs) > 0 {
			if err := handle(msgs); err != nil {
				return err
			}
		}
		if broken != nil {
			c.b.cfg.Log.Debug("reading again", "stream", c.stream, "cause", broken)
			return nil
		}
		select {
		case <-f.wake:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
