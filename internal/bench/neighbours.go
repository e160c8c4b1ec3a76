package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	heavyTenant = "heavy"
	heavyType   = "heavy"
	// heavyEndpoints is the default limit on a tenant's endpoints.
	heavyEndpoints = 1000
)

// neighbour is one way in which a tenant loads the router.
type neighbour struct {
	name string
	// seconds is for how long the quiet tenant is measured.
	seconds int
	// prepare sets the heavy tenant up. The function that it returns loads the router, and returns
	// once all of that load is accounted for.
	prepare func(t *trial, p *process, s *sink) (func() error, error)
}

var (
	heavyPosters = []neighbour{
		{name: "batches", seconds: 20, prepare: wideLoad{events: 500}.prepare},
		{name: "paused", seconds: 20, prepare: wideLoad{events: 500, paused: true}.prepare},
		{name: "large", seconds: 20, prepare: wideLoad{events: 40, size: largeEventSize}.prepare},
		{name: "filters", seconds: 20, prepare: wideLoad{events: 12, filtered: true}.prepare},
		{name: "flood", seconds: 20, prepare: flood},
	}
	heavyTransforms = []neighbour{
		{name: "alone", seconds: 30, prepare: func(*trial, *process, *sink) (func() error, error) { return func() error { return nil }, nil }},
		{name: "loops", seconds: 30, prepare: costlyTransform(costlyFilter(0), 100)},
		{name: "text", seconds: 30, prepare: costlyTransform(costlyText, 100)},
	}
	heavyReplay = []neighbour{{name: "replay", seconds: 90, prepare: replayMillion}}
)

// besideNeighbours measures a quiet tenant beside each neighbour, on a new serve each time. The
// main result is the run with the highest maximum.
func besideNeighbours(neighbours []neighbour) func(*trial) error {
	return func(t *trial) error {
		for _, n := range neighbours {
			part := &trial{ctx: t.ctx, cfg: t.cfg, Result: Result{Fsync: t.Fsync}}
			if err := part.run(n.measure); err != nil {
				return fmt.Errorf("%s: %w", n.name, err)
			}
			t.addPart(n.name, part.Measurement)
			t.addNote(n.name + ": " + part.Note)
			if part.Max > t.Max {
				t.Measurement = part.Measurement
			}
		}
		return nil
	}
}

func (n neighbour) measure(t *trial) error {
	s, err := t.startSink(sinkConfig{})
	if err != nil {
		return err
	}
	p, err := t.startServe(serveConfig{})
	if err != nil {
		return err
	}
	quiet, err := t.addHealthyEndpoint(p, "quiet")
	if err != nil {
		return err
	}
	loadRouter, err := n.prepare(t, p, s)
	if err != nil {
		return err
	}
	if _, err := t.measureLoad(p, quiet.load(10)); err != nil {
		return err
	}
	measured := quiet.load(t.scaled(n.seconds * quietRate))
	var took time.Duration
	t.Measurement, err = t.measure(p, measured.tally, func() error {
		var group errgroup.Group
		group.Go(func() error { return measured.publish(t.ctx) })
		began := time.Now()
		err := loadRouter()
		took = time.Since(began)
		if publishErr := group.Wait(); publishErr != nil {
			return publishErr
		}
		return err
	})
	t.addNote(fmt.Sprintf("the heavy tenant took %.0f s", took.Seconds()))
	return err
}

// wideLoad is events that each go to all of a tenant's endpoints.
type wideLoad struct {
	events int
	// size is that of an event. Default: eventSize, and the events are posted in batches.
	size int
	// filtered gives each endpoint a filter of its own that runs until the limit on its cost stops it.
	paused, filtered bool
}

func (w wideLoad) prepare(t *trial, p *process, s *sink) (func() error, error) {
	endpoints := t.shrunk(heavyEndpoints)
	err := p.addEndpoints(endpoints, func(i int) endpoint {
		ep := endpoint{Tenant: heavyTenant, URL: s.url(0, copyPath(i))}
		if w.filtered {
			ep.Filter = costlyFilter(i)
		}
		return ep
	})
	if err == nil && w.paused {
		err = p.postToEndpoints(heavyTenant, "/pause")
	}
	events := max(int(float64(w.events)*t.cfg.Scale), 1)
	l := load{route: to(p.eventsURL(heavyTenant), heavyType), size: w.size}
	if w.paused || w.filtered {
		l.tally = s.expectNone(events)
	} else {
		l.tally = s.expect(events, endpoints)
	}
	return func() error {
		publish := func() error { return l.publishBatches(t.ctx, 1) }
		if w.size != 0 {
			publish = func() error { return l.publish(t.ctx) }
		}
		if err := publish(); err != nil {
			return err
		}
		switch {
		case w.filtered:
			return p.awaitRouted()
		case w.paused:
			if err := p.awaitRouted(); err != nil {
				return err
			}
			return p.awaitKept(events * endpoints)
		}
		return t.awaitArrivals(l.tally)
	}, err
}

// costlyFilter returns a filter that never matches, and is as slow as a filter may be.
func costlyFilter(variant int) string {
	const digits = "[0,1,2,3,4,5,6,7,8,9]"
	var loops strings.Builder
	for _, name := range "abcde" {
		fmt.Fprintf(&loops, "%s.exists(%c, ", digits, name)
	}
	return fmt.Sprintf("%sa+b+c+d+e+data.bench_n == -%d)))))", &loops, variant+1)
}

// costlyText builds text until the limit on its cost stops it.
const costlyText = `[0,1,2,3,4,5,6,7,8,9].map(a, [0,1,2,3,4,5,6,7,8,9].map(b, [0,1,2,3,4,5,6,7,8,9].map(c, urlencode([data, data]))))`

// costlyTransform gives 20 endpoints a transform that runs until a limit stops it, and posts events to them all.
func costlyTransform(source string, events int) func(*trial, *process, *sink) (func() error, error) {
	const endpoints = 20
	return func(t *trial, p *process, s *sink) (func() error, error) {
		l := load{tally: s.expectNone(t.scaled(events)), route: to(p.eventsURL(heavyTenant), heavyType)}
		run := func() error {
			if err := l.publishBatches(t.ctx, 1); err != nil {
				return err
			}
			return p.awaitDeadLetters(l.tally.events() * endpoints)
		}
		return run, p.addEndpoints(endpoints, func(int) endpoint {
			return endpoint{Tenant: heavyTenant, URL: s.url(0, copyPath(0)), Transform: source}
		})
	}
}

// flood posts batches from every publisher at once, for one endpoint.
func flood(t *trial, p *process, s *sink) (func() error, error) {
	l := load{tally: s.expect(t.scaled(200_000), 1), route: to(p.eventsURL(heavyTenant), heavyType)}
	return func() error {
		if err := l.publishBatches(t.ctx, publishers); err != nil {
			return err
		}
		return t.awaitArrivals(l.tally)
	}, p.addEndpoint(endpoint{Tenant: heavyTenant, URL: s.url(0, copyPath(0))})
}

// replayMillion stores events for which there is no endpoint, and then replays them to a new one.
func replayMillion(t *trial, p *process, s *sink) (func() error, error) {
	since := time.Now().Add(-time.Minute).UTC().Format(time.RFC3339)
	l := load{tally: s.expect(t.scaled(1_000_000), 1), route: to(p.eventsURL(heavyTenant), heavyType)}
	t.step("storing the events")
	if err := l.publishBatches(t.ctx, 2); err != nil {
		return nil, err
	}
	if err := p.awaitRouted(); err != nil {
		return nil, err
	}
	return func() error {
		if err := p.postToEndpoints(heavyTenant, "/replay", `{"since": "`+since+`"}`); err != nil {
			return err
		}
		return t.awaitArrivals(l.tally)
	}, p.addEndpoint(endpoint{Tenant: heavyTenant, URL: s.url(0, copyPath(0))})
}

// postToEndpoints posts to a path under each of a tenant's endpoints.
func (p *process) postToEndpoints(tenant, path string, body ...string) error {
	list := p.url + "/v1/tenants/" + tenant + "/endpoints"
	for cursor := ""; ; {
		response, err := get(p.t.ctx, list+"?limit=100&cursor="+cursor)
		if err != nil {
			return err
		}
		var page struct {
			Items []struct {
				ID string `json:"id"`
			} `json:"items"`
			Next string `json:"next_cursor"`
		}
		if err := json.Unmarshal(response, &page); err != nil {
			return err
		}
		err = parallel(p.t.ctx, publishers, len(page.Items), func(ctx context.Context, w *worker, i int) error {
			return w.post(ctx, list+"/"+page.Items[i].ID+path, "application/json", []byte(strings.Join(body, "")))
		})
		if err != nil || page.Next == "" {
			return err
		}
		cursor = page.Next
	}
}
