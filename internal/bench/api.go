package bench

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// endpoint is the body of a request that creates one, and the tenant that it is created for.
type endpoint struct {
	Tenant        string   `json:"-"`
	URL           string   `json:"url"`
	EventTypes    []string `json:"event_types,omitempty"`
	Filter        string   `json:"filter,omitempty"`
	Transform     string   `json:"transform,omitempty"`
	Batch         batch    `json:"batch,omitzero"`
	Region        string   `json:"region,omitempty"`
	Ordered       bool     `json:"ordered,omitempty"`
	OrderedWindow int      `json:"ordered_window,omitempty"`
	Auth          auth     `json:"auth,omitzero"`
	Breaker       *breaker `json:"breaker,omitempty"`
}

type batch struct {
	MaxEvents int `json:"max_events"`
}

type auth struct {
	CA string `json:"ca,omitempty"`
}

type breaker struct {
	Failures int `json:"failures"`
}

// perTenant keeps each tenant within the default limit on endpoints.
const perTenant = 100

func tenantOf(endpoint int) string { return "t" + strconv.Itoa(endpoint/perTenant) }
func typeOf(endpoint int) string   { return "bench." + strconv.Itoa(endpoint) }

// numberedEndpoint is the only one of its tenant that takes events of typeOf(i).
func numberedEndpoint(i int, url string) endpoint {
	return endpoint{Tenant: tenantOf(i), URL: url, EventTypes: []string{typeOf(i)}}
}

// targets returns, for each of n numbered endpoints, how to post an event for it.
func (p *process) targets(n int) []target {
	targets := make([]target, n)
	for i := range targets {
		targets[i] = target{url: p.eventsURL(tenantOf(i)), eventType: typeOf(i)}
	}
	return targets
}

func (p *process) eventsURL(tenant string) string {
	return p.url + "/v1/tenants/" + tenant + "/events"
}

// addEndpoints creates the endpoints that describe returns for 0 to n-1.
func (p *process) addEndpoints(n int, describe func(i int) endpoint) error {
	return parallel(p.t.ctx, publishers, n, func(ctx context.Context, w *worker, i int) error {
		if i%500 == 0 {
			p.t.stepCount(i, n, "endpoints made")
		}
		ep := describe(i)
		body, err := json.Marshal(ep)
		if err != nil {
			return err
		}
		return w.post(ctx, p.url+"/v1/tenants/"+ep.Tenant+"/endpoints", "application/json", body)
	})
}

func (p *process) addEndpoint(ep endpoint) error {
	return p.addEndpoints(1, func(int) endpoint { return ep })
}

// awaitKept accounts for deliveries that cannot succeed. It waits until the status shows that many
// as queued or dead-lettered.
func (p *process) awaitKept(deliveries int) error {
	return p.t.awaitCount(deliveries, "queued or dead-lettered", 500*time.Millisecond, func() (int, error) {
		body, err := get(p.t.ctx, p.url+"/v1/status")
		if err != nil {
			return 0, err
		}
		var status struct {
			Backlog     int `json:"backlog"`
			DeadLetters int `json:"dead_letters"`
		}
		err = json.Unmarshal(body, &status)
		return status.Backlog + status.DeadLetters, err
	})
}

// awaitDeadLetters waits until transforms have failed for that many deliveries.
func (p *process) awaitDeadLetters(deliveries int) error {
	return p.t.awaitCount(deliveries, "dead-lettered", time.Second, func() (int, error) {
		body, err := get(p.t.ctx, p.url+"/metrics")
		return metric(body, `outrider_dead_letters_total{reason="transform",region="default"}`), err
	})
}

// awaitRouted waits until every accepted event has been routed.
func (p *process) awaitRouted() error {
	for lowest, fell := math.MaxInt, time.Now(); time.Since(fell) < stallTime; {
		body, err := get(p.t.ctx, p.url+"/metrics")
		if err != nil {
			return err
		}
		unrouted := metric(body, `outrider_api_events_total{result="stored"}`) - metric(body, "outrider_events_routed_total")
		if unrouted <= 0 {
			return nil
		}
		if unrouted < lowest {
			lowest = unrouted
			fell = time.Now()
		}
		p.t.step(strconv.Itoa(unrouted) + " events to route")
		retry.Sleep(p.t.ctx, 250*time.Millisecond)
	}
	return errors.New("events are not being routed")
}

// metric reads one series of a Prometheus page, or 0 if it is absent.
func metric(page []byte, series string) int {
	_, rest, _ := strings.Cut(string(page), "\n"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, _ := strconv.ParseFloat(text, 64)
	return int(value)
}
