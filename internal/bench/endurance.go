package bench

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

func idle(t *trial) error {
	p, err := t.serve()
	if err != nil {
		return err
	}
	n := t.scaled(100_000)
	err = p.addEndpoints(n, func(i int) (string, endpoint) {
		return tenantOf(i), endpoint{URL: "http://127.0.0.1:9/never-used", EventTypes: []string{typeOf(i)}}
	})
	if err != nil {
		return err
	}
	ready, err := p.restart(false)
	if err != nil {
		return err
	}
	t.step("idling")
	before, err := p.settle(5 * time.Second)
	if err != nil {
		return err
	}
	began := time.Now()
	after, err := p.settle(20 * time.Second)
	t.IdleMemory, t.PeakMemory = after.memory, after.peak
	t.Note = fmt.Sprintf("%d endpoints: ready in %.1f s, then %.1f%% of a core", n, ready.Seconds(), 100*(after.cpu-before.cpu).Seconds()/time.Since(began).Seconds())
	return err
}

// isolation measures one healthy endpoint alone, and again among neighbours of its own tenant
// that hang, one of them with a large backlog.
func isolation(t *trial) error {
	const hanging, batch = 200, 500
	// The ids of the dedupe window take memory whether or not their events wait, and the soak
	// measures that. Here they are let go, with the caches of the burst, before memory is read.
	const dedupe, rest = "20s", 55 * time.Second
	p, err := t.serve("--dedupe-window", dedupe)
	if err != nil {
		return err
	}
	healthy := func(kind string, events int) (*sink, func() error, error) {
		s, err := t.sink(t.scaled(events), 1, false)
		if err != nil {
			return nil, nil, err
		}
		err = p.addEndpoints(1, func(int) (string, endpoint) { return "t", endpoint{URL: s.url + "/0", EventTypes: []string{kind}} })
		return s, func() error {
			return publish(t.ctx, s, len(s.sent), 100, eventSize, func(int) (string, string) { return p.tenantURL("t", "/events"), kind })
		}, err
	}
	s, load, err := healthy("alone", 2000)
	if err == nil {
		err = t.measure(p, s, load)
	}
	if err != nil {
		return err
	}
	alone := t.P99

	// With no breaker they go on hanging, rather than being left alone after ten timeouts.
	err = p.addEndpoints(hanging, func(i int) (string, endpoint) {
		ep := endpoint{URL: s.url + hangPath, EventTypes: []string{"hang"}, Breaker: &breaker{}}
		if i == 0 {
			ep.EventTypes = append(ep.EventTypes, "backlog")
		}
		return "t", ep
	})
	if err != nil {
		return err
	}
	queue := func(kind string, events int) error {
		start, err := p.usage()
		if err == nil {
			err = each(t.ctx, 2, (events+batch-1)/batch, func(ctx context.Context, c client, i int, buf *[]byte) error {
				t.step("%d of %d queued", i*batch, events)
				*buf = append((*buf)[:0], '[')
				for n := i * batch; n < min((i+1)*batch, events); n++ {
					*buf = append(appendEvent(*buf, "/"+kind, kind, n, eventSize), ',')
				}
				(*buf)[len(*buf)-1] = ']'
				_, err := c.post(ctx, p.tenantURL("t", "/events"), "application/cloudevents-batch+json", *buf)
				return err
			})
		}
		for now := start; err == nil && now.routed < start.routed+events && retry.Sleep(t.ctx, 100*time.Millisecond); {
			now, err = p.usage()
		}
		if err == nil {
			_, err = p.settle(rest)
		}
		return err
	}
	// crowded measures after a burst and a rest, and returns the memory in use under that load.
	crowded := func(kind string, events int) (usage, error) {
		err := queue(kind, events)
		if err == nil {
			s, load, err = healthy("beside-"+kind, 2000)
		}
		if err == nil {
			err = t.measure(p, s, load)
		}
		if err != nil {
			return usage{}, err
		}
		return p.usage()
	}
	without, err := crowded("hang", 200)
	if err != nil {
		return err
	}
	hung := t.P99
	backlog := t.scaled(1_000_000)
	with, err := crowded("backlog", backlog)
	if err != nil {
		return err
	}

	if s, load, err = healthy("restarted", 10); err != nil {
		return err
	}
	p.end(os.Kill)
	began := s.now()
	ready, err := p.restart(true)
	if err == nil {
		err = load()
	}
	if err == nil {
		err = t.await(s)
	}
	t.Note = fmt.Sprintf("p99 %.1f ms alone and %.1f ms beside the hanging endpoints; %.0f MiB with those and %.0f MiB with %d queued too; after kill -9, ready in %.1f s and delivering in %.1f s",
		alone, hung, without.memory, with.memory, backlog, ready.Seconds(), time.Duration(s.last.Load()-began).Seconds())
	return err
}

// soak outlasts the dedupe window, whose ids are the last thing to level off.
func soak(t *trial) error {
	const rate, length = 1500, 12 * time.Minute
	f := flow{events: rate * int(length.Seconds()), endpoints: 10}
	p, s, err := f.setUp(t)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(t.ctx)
	sampled := make(chan []string)
	go func() {
		var samples []string
		for retry.Sleep(ctx, time.Duration(float64(length)*t.cfg.Scale/12)) {
			if u, err := p.usage(); err == nil {
				samples = append(samples, fmt.Sprintf("%.0f", u.memory))
			}
		}
		sampled <- samples
	}()
	err = t.measure(p, s, func() error { return f.publish(t, p, s, rate) })
	stop()
	t.Note = "MiB at each twelfth of the run: " + strings.Join(<-sampled, " ")
	return err
}
