package bench

import (
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
)

// storm measures a healthy endpoint while many others, of other tenants, each get an event and fail.
// It runs once with 500s and once with requests that hang, each on a new serve. The main result is
// the run with the higher maximum.
type storm struct {
	// rate is the events a second that go to the failing endpoints, one after another. With 0, each
	// of their tenants posts one event at the same moment, which fans out to all of its endpoints.
	rate int
}

func (s storm) run(t *trial) error {
	kinds := []struct{ name, path string }{{"500", failPath}, {"hang", hangPath}}
	for _, kind := range kinds {
		part := &trial{ctx: t.ctx, cfg: t.cfg, Result: Result{Fsync: t.Fsync}}
		err := part.run(func(part *trial) error { return s.measure(part, kind.path) })
		if err != nil {
			return fmt.Errorf("%s: %w", kind.name, err)
		}
		t.addPart(kind.name, part.Measurement)
		t.addNote(kind.name + ": " + part.Note)
		if part.Max > t.Max {
			t.Measurement = part.Measurement
		}
	}
	return nil
}

func (s storm) measure(t *trial, path string) error {
	n := t.shrunk(10_000)
	failing, err := t.startSink(sinkConfig{origins: n})
	if err != nil {
		return err
	}
	p, err := t.startServe(serveConfig{})
	if err != nil {
		return err
	}
	err = p.addEndpoints(n, func(i int) endpoint {
		ep := numberedEndpoint(i, failing.url(i, path))
		ep.EventTypes = append(ep.EventTypes, stormType)
		return ep
	})
	if err != nil {
		return err
	}
	healthy, err := t.addHealthyEndpoint(p, "healthy")
	if err != nil {
		return err
	}
	// The healthy endpoint is already at work when the measurement begins.
	if _, err := t.measureLoad(p, healthy.load(10)); err != nil {
		return err
	}
	// Twenty seconds cover the first attempts, their timeouts at 10 s, and the retries 5 s later.
	measured := healthy.load(t.scaled(20 * quietRate))
	failures := s.load(p, failing, n)
	t.Measurement, err = t.measure(p, measured.tally, func() error {
		var group errgroup.Group
		group.Go(func() error { return measured.publish(t.ctx) })
		group.Go(func() error {
			t.pause(time.Second)
			return failures.publish(t.ctx)
		})
		return group.Wait()
	})
	if err != nil {
		return err
	}
	t.addNote(fmt.Sprintf("%d endpoints got %d requests, on at most %d connections", n, failing.failed.Load(), failing.connections.peak()))
	return p.awaitKept(n)
}

// stormType is the type of event that every failing endpoint takes.
const stormType = "storm"

// load makes one delivery for each of n failing endpoints.
func (s storm) load(p *process, failing *sink, n int) load {
	if s.rate > 0 {
		targets := p.targets(n)
		return load{tally: failing.expectNone(n), route: func(i int) target { return targets[i] }, rate: s.rate}
	}
	tenants := (n + perTenant - 1) / perTenant
	route := func(i int) target { return target{url: p.eventsURL(tenantOf(i * perTenant)), eventType: stormType} }
	return load{tally: failing.expectNone(tenants), route: route}
}
