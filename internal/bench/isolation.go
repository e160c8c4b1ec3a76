package bench

import (
	"fmt"
	"os"
	"time"
)

const (
	isolationTenant = "t"
	// eventsPerHanging is enough to keep an endpoint's requests timing out for the whole scenario.
	eventsPerHanging = 100
)

// isolation measures one healthy endpoint alone, then among neighbours of its own tenant that hang,
// and then when one of those has a large backlog. The last is the main result.
func isolation(t *trial) error {
	// The default limit would leave the tenant no place for the healthy endpoint.
	p, err := t.startServe(serveConfig{args: []string{"--max-endpoints", "1001"}})
	if err != nil {
		return err
	}
	healthy, err := t.addHealthyEndpoint(p, isolationTenant)
	if err != nil {
		return err
	}
	events := t.scaled(2000)
	alone, err := t.measureLoad(p, healthy.load(events))
	if err != nil {
		return err
	}
	t.addPart("alone", alone)

	hanging := t.shrunk(1000)
	neighbours, err := t.addHangingEndpoints(p, hanging)
	if err != nil {
		return err
	}
	queued := hanging * eventsPerHanging
	if err := t.queue(p, neighbours.expectNone(eventsPerHanging), "hang", queued); err != nil {
		return err
	}
	t.pause(10 * time.Second)
	beside, err := t.measureLoad(p, healthy.load(events))
	if err != nil {
		return err
	}
	t.addPart("hanging", beside)

	backlog := t.scaled(1_000_000)
	queued += backlog
	if err := t.queue(p, neighbours.expectNone(backlog), "backlog", queued); err != nil {
		return err
	}
	// The target is the cost of holding a backlog, so NATS gets time to drop the caches of the burst.
	t.pause(55 * time.Second)
	t.Measurement, err = t.measureLoad(p, healthy.load(events))
	if err != nil {
		return err
	}
	t.addNote(fmt.Sprintf("beside %d endpoints that hang (%d requests open) and %d more queued, the p99 is %.2f times that alone",
		hanging, neighbours.hanging.current(), backlog, t.P99/alone.P99))

	if err := t.measureRecovery(p, healthy); err != nil {
		return err
	}
	return p.awaitKept(queued)
}

// addHangingEndpoints creates n endpoints that take "hang" events. The first also takes "backlog" events.
func (t *trial) addHangingEndpoints(p *process, n int) (*sink, error) {
	s, err := t.startSink(sinkConfig{origins: n})
	if err != nil {
		return nil, err
	}
	return s, p.addEndpoints(n, func(i int) endpoint {
		// With no breaker they go on hanging, rather than being left alone after ten timeouts.
		ep := endpoint{Tenant: isolationTenant, URL: s.url(i, hangPath), EventTypes: []string{"hang"}, Breaker: &breaker{}}
		if i == 0 {
			ep.EventTypes = append(ep.EventTypes, "backlog")
		}
		return ep
	})
}

// queue posts events for hanging endpoints, and waits until the backlog has reached a total.
func (t *trial) queue(p *process, events *tally, eventType string, total int) error {
	t.step(fmt.Sprintf("posting %d events", events.events()))
	l := load{tally: events, route: to(p.eventsURL(isolationTenant), eventType)}
	if err := l.publishBatches(t.ctx, 2); err != nil {
		return err
	}
	return p.awaitKept(total)
}

// measureRecovery kills serve, and notes how long the next takes to be ready and to deliver.
func (t *trial) measureRecovery(p *process, healthy healthyEndpoint) error {
	p.stop(os.Kill)
	killed := now()
	if err := p.start(); err != nil {
		return err
	}
	ready := time.Duration(now() - killed)
	l := healthy.load(10)
	if err := l.publish(t.ctx); err != nil {
		return err
	}
	if err := t.awaitArrivals(l.tally); err != nil {
		return err
	}
	delivering := time.Duration(l.tally.lastArrival.Load() - killed)
	t.addNote(fmt.Sprintf("after kill -9, ready in %.1f s and delivering in %.1f s", ready.Seconds(), delivering.Seconds()))
	return nil
}
