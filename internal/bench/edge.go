package bench

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	edgeRegion    = "edge"
	edgeTenant    = "edge"
	edgeRoundTrip = 100 * time.Millisecond
	// edgeQuietRate is the events a second to quiet endpoints. It is low enough that each event finds
	// the dispatcher with nothing to do.
	edgeQuietRate = 4
)

// edgeBurst is a load for one endpoint of the edge, posted in order and as fast as it is accepted.
type edgeBurst struct {
	// name is that of the part, and the type of its events.
	name    string
	events  int
	ordered bool
	window  int
}

// An ordered endpoint takes events that have no partition key and no subject as one key.
var edgeBursts = []edgeBurst{
	{name: "one-endpoint", events: 6000},
	{name: "one-key", events: 80, ordered: true},
	{name: "one-key-window-64", events: 1500, ordered: true, window: 64},
}

// edge measures a dispatcher that is far from NATS and close to its subscribers. The main result is
// the latency to quiet endpoints, each of which gets its first event ever; the parts are rates.
func edge(t *trial) error {
	s, err := t.startSink(sinkConfig{})
	if err != nil {
		return err
	}
	natsAddr, err := freeAddr()
	if err != nil {
		return err
	}
	hub, err := t.startServe(serveConfig{args: []string{"--nats-listen", natsAddr}, env: []string{natsPasswordEnv()}})
	if err != nil {
		return err
	}
	quiet := t.scaled(40)
	// The last endpoint is for the warm-up.
	if err := addEdgeEndpoints(hub, s, quiet+1); err != nil {
		return err
	}
	if err := t.startEdgeDispatcher(hub, natsAddr); err != nil {
		return err
	}
	targets := hub.targets(quiet + 1)
	warmUp := load{tally: s.expect(1, 1), route: func(int) target { return targets[quiet] }}
	if _, err := t.measureLoad(hub, warmUp); err != nil {
		return err
	}
	// A dispatcher may be ready before it has taken all of its share of the region.
	t.pause(5 * time.Second)

	firstEvents := load{tally: s.expect(quiet, 1), route: func(i int) target { return targets[i] }, rate: edgeQuietRate}
	t.Measurement, err = t.measureLoad(hub, firstEvents)
	if err != nil {
		return err
	}
	for _, burst := range edgeBursts {
		measured, err := burst.measure(t, hub, s)
		if err != nil {
			return fmt.Errorf("%s: %w", burst.name, err)
		}
		t.addPart(burst.name, measured)
	}
	t.addNote("the first row is the latency to quiet endpoints, and the others are rates")
	return nil
}

func natsPasswordEnv() string { return "OUTRIDER_NATS_PASSWORD=" + token }

// addEdgeEndpoints creates a number of quiet endpoints, and one for each burst.
func addEdgeEndpoints(hub *process, s *sink, quiet int) error {
	url := s.url(0, copyPath(0))
	for _, burst := range edgeBursts {
		err := hub.addEndpoint(endpoint{
			Tenant: edgeTenant, URL: url, EventTypes: []string{burst.name}, Region: edgeRegion,
			Ordered: burst.ordered, OrderedWindow: burst.window,
		})
		if err != nil {
			return err
		}
	}
	return hub.addEndpoints(quiet, func(i int) endpoint {
		ep := numberedEndpoint(i, url)
		ep.Region = edgeRegion
		return ep
	})
}

// startEdgeDispatcher runs the region's dispatcher behind a slow link, as a companion of the hub.
func (t *trial) startEdgeDispatcher(hub *process, natsAddr string) error {
	key, err := t.command("region-key", edgeRegion, "--data-dir", hub.dataDir()).Output()
	if err != nil {
		return fmt.Errorf("outrider region-key: %w", err)
	}
	link, err := t.startLink(natsAddr, edgeRoundTrip)
	if err != nil {
		return err
	}
	p, err := t.newProcess()
	if err != nil {
		return err
	}
	args := []string{"dispatcher", "--listen", p.addr(), "--data-dir", p.dataDir(), "--region", edgeRegion, "--nats-url", "nats://" + link, "--direct-egress"}
	p.args = slices.Concat(args, deliveryArgs)
	p.env = []string{natsPasswordEnv(), "OUTRIDER_REGION_KEY=" + strings.TrimSpace(string(key))}
	hub.companions = append(hub.companions, p)
	t.step("starting the dispatcher")
	return p.start()
}

func (b edgeBurst) measure(t *trial, hub *process, s *sink) (Measurement, error) {
	l := load{route: to(hub.eventsURL(edgeTenant), b.name)}
	if b.ordered {
		l.tally = s.expectInOrder(t.scaled(b.events))
	} else {
		l.tally = s.expect(t.scaled(b.events), 1)
	}
	return t.measure(hub, l.tally, func() error { return l.publishBatches(t.ctx, 1) })
}
