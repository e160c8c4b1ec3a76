package bench

import (
	"errors"
	"fmt"
	"strings"
)

type scenario struct {
	name, about string
	standard    bool
	// compared scenarios are set against the baseline.
	compared bool
	// reference names a scenario. If both are in one run, this one's rate is shown as a share of its.
	reference string
	run       func(*trial) error
}

var scenarios = []scenario{
	{
		name: "post", about: "one HTTP post per event, spread over 10 endpoints", standard: true, compared: true,
		run: flow{events: 50_000, endpoints: 10}.run,
	},
	{
		name: "fanout", about: "each event to 10 endpoints", standard: true, compared: true,
		run: flow{events: 10_000, endpoints: 10, fanOut: true}.run,
	},
	{
		name: "outbox", about: "a PostgreSQL outbox backlog, spread over 10 endpoints", standard: true, compared: true,
		run: flow{events: 100_000, endpoints: 10}.outbox,
	},
	{
		name: "outbox-batch", about: "outbox, sent in batches of 100", compared: true, reference: "outbox",
		run: flow{events: 100_000, endpoints: 10, batch: 100}.outbox,
	},
	{
		name: "1k", about: "spread over 1,000 endpoints", standard: true, compared: true, reference: "post",
		run: flow{events: 50_000, endpoints: 1000}.run,
	},
	{
		name: "10k", about: "spread over 10,000 endpoints", standard: true, compared: true, reference: "post",
		run: flow{events: 100_000, endpoints: 10_000}.run,
	},
	{
		name: "100k", about: "100,000 endpoints on as many addresses, one event each", compared: true, reference: "post",
		run: oneEventEach,
	},
	{
		name: "latency", about: "100 events a second", standard: true,
		run: flow{events: 1500, endpoints: 10, rate: quietRate}.run,
	},
	{
		name: "idle", about: "a restart with 100,000 idle endpoints",
		run: idle,
	},
	{
		name: "proxy", about: "post, through a separate egress proxy", compared: true,
		run: flow{events: 50_000, endpoints: 10, proxy: true}.run,
	},
	{
		name: "tls", about: "post, to TLS subscribers", compared: true,
		run: flow{events: 50_000, endpoints: 10, sink: sinkConfig{tls: true}}.run,
	},
	{
		name: "svix", about: "post, as messages to the Svix API", compared: true, reference: "post",
		run: flow{events: 50_000, endpoints: 10, svix: true}.run,
	},
	{
		name: "large", about: "post, with 256 KiB events",
		run: flow{events: 2000, endpoints: 10, size: largeEventSize}.run,
	},
	{
		name: "replicas", about: "post, on three NATS servers", compared: true,
		run: flow{events: 20_000, endpoints: 10, cluster: true}.run,
	},
	{
		name: "replicas-1k", about: "1k, on three NATS servers", compared: true, reference: "replicas",
		run: flow{events: 20_000, endpoints: 1000, cluster: true}.run,
	},
	{
		name: "replicas-10k", about: "10k, on three NATS servers", compared: true, reference: "replicas",
		run: flow{events: 50_000, endpoints: 10_000, shrink: true, cluster: true}.run,
	},
	{
		name: "replicas-latency", about: "100 events a second to 10,000 endpoints, on three NATS servers",
		run: flow{events: 2000, endpoints: 10_000, shrink: true, rate: quietRate, cluster: true}.run,
	},
	{
		name: "edge", about: "a dispatcher that is a 100 ms round trip from NATS",
		run: edge,
	},
	{
		name: "isolation", about: "latency beside 1,000 endpoints that hang and 1,000,000 queued; then kill -9",
		run: isolation,
	},
	{
		name: "storm", about: "latency while 10,000 endpoints get an event at once, and all fail or hang",
		run: storm{}.run,
	},
	{
		name: "storm-steady", about: "storm, with their events spread over 10 seconds",
		run: storm{rate: 1000}.run,
	},
	{
		name: "tenants", about: "a quiet tenant beside one with 1,000 endpoints that posts batches or large events, or runs costly filters",
		run: besideNeighbours(heavyPosters),
	},
	{
		name: "tenants-replay", about: "a quiet tenant beside one that replays 1,000,000 events",
		run: besideNeighbours(heavyReplay),
	},
	{
		name: "tenants-transform", about: "a quiet tenant alone, and beside one whose transforms are as costly as they may be",
		run: besideNeighbours(heavyTransforms),
	},
	{
		name: "hubs", about: "a load that is bound by routing, on one hub and on three, each with a fifth of a core",
		run: hubs,
	},
	{
		name: "mix", about: "10,000 TLS endpoints, skewed traffic, responses in 50 to 300 ms, 5% dead",
		run: mix{}.run,
	},
	{
		name: "replicas-mix", about: "mix, on three NATS servers",
		run: mix{cluster: true}.run,
	},
	{
		name: "soak", about: "1,500 events a second for 12 minutes",
		run: soak,
	},
}

// Describe lists the scenarios.
func Describe() string {
	var b strings.Builder
	for _, s := range scenarios {
		mark := ""
		if s.standard {
			mark = " (standard)"
		}
		fmt.Fprintf(&b, "  %-16s %s%s\n", s.name, s.about, mark)
	}
	return b.String()
}

// ErrUnknownScenario reports a name that Describe does not list.
var ErrUnknownScenario = errors.New("unknown scenario")

func pick(names []string) ([]scenario, error) {
	var picked []scenario
	for _, name := range names {
		before := len(picked)
		for _, s := range scenarios {
			if strings.EqualFold(name, s.name) || name == "all" || name == "standard" && s.standard {
				picked = append(picked, s)
			}
		}
		if len(picked) == before {
			return nil, fmt.Errorf("%w %q; choose standard, all, or from:\n%s", ErrUnknownScenario, name, Describe())
		}
	}
	return picked, nil
}
