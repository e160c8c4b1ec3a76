package receiver

import (
	"context"
	"database/sql"
	"fmt"
	"runtime/debug"
	"sync"
	"time"
)

const (
	// pollInterval is how often the store is asked for retries that have come due, and for what
	// other processes have stored.
	pollInterval   = time.Second
	forgetInterval = time.Hour
	listAhead      = 64
)

// Run handles stored deliveries, those from before a restart too, until ctx ends. It then goes on
// with what is due for at most Config.DrainTimeout, waits for the handlers, and returns nil; the
// rest stays in the store. It outlasts any failure of the store. Stop the HTTP server first.
func (r *Receiver) Run(ctx context.Context) error {
	work, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	var background sync.WaitGroup
	background.Go(func() {
		for ctx.Err() == nil {
			if err := r.store.forget(ctx, time.Now().Add(-r.cfg.Retention)); err != nil && ctx.Err() == nil {
				r.cfg.Log.Error("could not remove old webhook ids", "error", err)
			}
			sleep(ctx, min(forgetInterval, r.cfg.Retention))
		}
	})
	background.Go(func() {
		<-ctx.Done()
		sleep(work, r.cfg.DrainTimeout)
		abort()
	})

	p := pool{slots: make(chan struct{}, r.cfg.Workers)}
	poll := time.NewTicker(min(pollInterval, r.cfg.RetryDelay))
	defer poll.Stop()
	for work.Err() == nil {
		stopping := ctx.Err() != nil
		if r.startDue(work, &p) > 0 {
			continue
		}
		if stopping {
			break
		}
		select {
		case <-r.stored:
		case <-poll.C:
		case <-ctx.Done():
		}
	}
	p.done.Wait()
	abort()
	background.Wait()
	return nil
}

// pool bounds the handlers that are running, and knows which deliveries they have.
type pool struct {
	slots   chan struct{}
	running sync.Map // set of webhook ids
	done    sync.WaitGroup
}

func (r *Receiver) startDue(ctx context.Context, p *pool) (started int) {
	tickets, err := r.store.due(ctx, time.Now(), r.cfg.Workers+listAhead)
	if err != nil && ctx.Err() == nil {
		r.cfg.Log.Error("could not list stored webhooks", "error", err)
	}
	for _, t := range tickets {
		if _, running := p.running.Load(t.id); running {
			continue
		}
		select {
		case p.slots <- struct{}{}:
		case <-ctx.Done():
			return started
		}
		started++
		p.running.Store(t.id, struct{}{})
		p.done.Go(func() {
			if err := r.try(ctx, t); err != nil && ctx.Err() == nil {
				r.cfg.Log.Error("could not schedule a stored webhook", "webhook_id", t.id, "error", err)
				// The delivery is still due, so without a pause it would be tried again at once.
				sleep(ctx, pollInterval)
			}
			p.running.Delete(t.id)
			<-p.slots
		})
	}
	return started
}

// try calls the handler once. It schedules the retry first: that claims the delivery against other
// processes, and makes one that crashes the process back off like any other failure.
func (r *Receiver) try(ctx context.Context, t ticket) error {
	claimed := ticket{id: t.id, tries: t.tries + 1}
	delay := r.cfg.retryDelay(claimed.tries)
	if ours, err := r.store.postpone(ctx, t, claimed.tries, time.Now().Add(delay)); !ours || err != nil {
		return err
	}
	err := r.store.handle(ctx, t.id, func(record []byte, tx *sql.Tx) error {
		d, err := decodeDelivery(record)
		if err != nil {
			return err
		}
		d.Try, d.Tx, d.store = claimed.tries, tx, r.store
		return r.call(ctx, d)
	})
	if err == nil {
		return nil
	}
	r.cfg.Log.Warn("handling a webhook failed", "webhook_id", t.id, "try", claimed.tries, "retry_in", delay, "error", err)
	_, err = r.store.postpone(ctx, claimed, claimed.tries, time.Now().Add(delay))
	return err
}

func (r *Receiver) call(ctx context.Context, d *Delivery) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the handler panicked: %v\n%s", cause, debug.Stack())
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, r.cfg.Timeout)
	defer cancel()
	return r.handler(ctx, d)
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
