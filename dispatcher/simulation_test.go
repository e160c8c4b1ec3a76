package dispatcher

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file runs the rules for health, trials and back-pressure against simulated receivers, on a
// simulated clock and with the default settings. go test -v -run Receivers prints the figures.

type simEvent struct {
	candidate
	at time.Duration
	// bad is set if the receiver never takes it.
	bad   bool
	retry model.Retry
}

// simReceiver answers a request at a time since the start.
type simReceiver func(ev *simEvent, at time.Duration) (int, http.Header)

type simReport struct {
	requests, wasted, lost int
	// p50 and worst are the delays of the good events that were delivered, and waiting counts the others.
	p50, worst time.Duration
	waiting    int
	alerts     map[string]int
}

type simRequest struct {
	ev     *simEvent
	status int
	header http.Header
	e      evidence
}

const simLatency = 50 * time.Millisecond

func simulate(random *rand.Rand, events []*simEvent, receiver simReceiver, length time.Duration) simReport {
	ep := new(model.NewEndpoint("acme"))
	report := simReport{alerts: map[string]int{}}
	var (
		h        healthState
		waiting  []*simEvent
		inFlight []simRequest
		delays   []time.Duration
		ramp     = ep.MaxConcurrency
	)
	h.doubt.since = noon
	coming := events
	for at := time.Duration(0); at < length; at += 10 * time.Millisecond {
		now := noon.Add(at + time.Millisecond)
		for len(coming) > 0 && coming[0].at <= at {
			h.arrived(ep, coming[0].eventType)
			waiting = append(waiting, coming[0])
			coming = coming[1:]
		}
		for len(inFlight) > 0 && now.Sub(inFlight[0].e.began) >= simLatency {
			r := inFlight[0]
			inFlight = inFlight[1:]
			r.e.verdict = classify(ep, answer{status: r.status, header: r.header, sinceSuccess: now.Sub(h.succeeded)}, now)
			r.e.at, r.e.alone, r.e.cause = now, len(inFlight) == 0, "no"
			r.e.untried = slices.ContainsFunc(waiting, func(ev *simEvent) bool { return ev.retry.Last.IsZero() })
			held, suspended := h.probing(), h.Suspended
			j := h.judge(ep, &r.ev.retry, r.e, 30*time.Second, random.Float64())
			report.alerts[j.alert]++
			switch j.status {
			case model.StatusDelivered:
				delays = append(delays, at-r.ev.at)
				ramp++
			case model.StatusRetrying:
				waiting = append(waiting, r.ev)
			default:
				if !r.ev.bad {
					report.lost++
				}
			}
			if held && !h.probing() {
				ramp = 1
			}
			for _, ev := range waiting {
				if h.Suspended && !suspended && ev.retry.Refused != "" {
					ev.retry.Due = time.Time{}
				}
			}
		}
		for !now.Before(h.opensAt(ep, now)) && len(inFlight) < min(ramp, ep.MaxConcurrency) && (!h.inDoubt(ep) || len(inFlight) == 0) {
			var due []*simEvent
			var candidates []candidate
			for _, ev := range waiting {
				if !now.Before(ev.retry.Due) {
					ev.tried = ev.retry.Last
					due, candidates = append(due, ev), append(candidates, ev.candidate)
				}
			}
			if len(due) == 0 {
				break
			}
			ev := due[0]
			if h.inDoubt(ep) {
				ev = due[h.pick(candidates)]
			}
			waiting = slices.DeleteFunc(waiting, func(other *simEvent) bool { return other == ev })
			if ev.retry.First.IsZero() {
				ev.retry.First = now
			}
			h.throttle.started(now)
			r := simRequest{ev: ev, e: evidence{eventType: ev.eventType, began: now, probe: h.probing(), trial: h.inDoubt(ep)}}
			r.status, r.header = receiver(ev, at)
			inFlight = append(inFlight, r)
			report.requests++
			if r.status != http.StatusOK {
				report.wasted++
			}
		}
	}
	for _, ev := range waiting {
		if !ev.bad {
			report.waiting++
		}
	}
	if slices.Sort(delays); len(delays) > 0 {
		report.p50, report.worst = delays[len(delays)/2], delays[len(delays)-1]
	}
	return report
}

// traffic makes n events, a random gap apart whose mean is gap. shape may change each.
func traffic(random *rand.Rand, n int, gap time.Duration, shape func(i int, ev *simEvent)) []*simEvent {
	events := make([]*simEvent, n)
	var at time.Duration
	for i := range events {
		events[i] = &simEvent{candidate: candidate{seq: uint64(i + 1), eventType: "order", size: 1000 + random.IntN(1000)}, at: at}
		if shape != nil {
			shape(i, events[i])
		}
		at += time.Duration(random.ExpFloat64() * float64(gap))
	}
	return events
}

func choosy(status int) simReceiver {
	return func(ev *simEvent, _ time.Duration) (int, http.Header) {
		if ev.bad {
			return status, nil
		}
		return http.StatusOK, nil
	}
}

func outage(status int, down func(at time.Duration) bool) simReceiver {
	return func(_ *simEvent, at time.Duration) (int, http.Header) {
		if down(at) {
			return status, nil
		}
		return http.StatusOK, nil
	}
}

// limited takes n requests in each window, and refuses the others as refuse says.
func limited(n int, window time.Duration, refuse func(left time.Duration) (int, http.Header)) simReceiver {
	taken := map[time.Duration]int{}
	return func(_ *simEvent, at time.Duration) (int, http.Header) {
		if taken[at/window] == n {
			return refuse(window - at%window)
		}
		taken[at/window]++
		return http.StatusOK, nil
	}
}

func TestSimulatedReceivers(t *testing.T) {
	always := func(time.Duration) bool { return true }
	bare := func(status int) func(time.Duration) (int, http.Header) {
		return func(time.Duration) (int, http.Header) { return status, nil }
	}
	worded := func(left time.Duration) (int, http.Header) {
		return http.StatusTooManyRequests, http.Header{"Retry-After": {fmt.Sprint(left.Seconds())}}
	}
	firstBad := func(n int, change func(*simEvent)) func(int, *simEvent) {
		return func(i int, ev *simEvent) {
			if ev.bad = i < n; ev.bad && change != nil {
				change(ev)
			}
		}
	}
	const second, minute = time.Second, time.Minute
	for _, c := range []struct {
		name     string
		events   int
		gap      time.Duration
		shape    func(int, *simEvent)
		receiver func() simReceiver
		length   time.Duration
		// The bounds: on the worst delay of a good event, on wasted requests and on suspensions.
		// With no bound on the delay, no good event can be delivered.
		worst             time.Duration
		wasted, suspended int
	}{
		// A breaker with no trials sends 19 requests of a burst before it opens, or 10 of a trickle, and 16 probes in an hour.
		{"down, a burst", 200, 0, nil, func() simReceiver { return outage(500, always) }, time.Hour, 0, 19 + 16, 0},
		{"down, a trickle", 300, 5 * second, nil, func() simReceiver { return outage(500, always) }, time.Hour, 0, 10 + 16, 0},
		{"wrong credentials, a burst", 200, 0, nil, func() simReceiver { return outage(401, always) }, time.Hour, 0, 13 + 6, 1},
		{"wrong credentials, a trickle", 300, 5 * second, nil, func() simReceiver { return outage(401, always) }, time.Hour, 0, 14, 1},
		{"down for 20 s in each 2 minutes", 1000, second / 2, nil, func() simReceiver {
			return outage(502, func(at time.Duration) bool { return at%(2*minute) < 20*second })
		}, 20 * minute, 3 * minute, 75, 0},
		{"4 a second, a bare 429", 200, 0, nil, func() simReceiver { return limited(4, second, bare(429)) }, 3 * minute, 90 * second, 25, 0},
		{"4 a second, a bare 503", 200, 0, nil, func() simReceiver { return limited(4, second, bare(503)) }, 3 * minute, 90 * second, 25, 0},
		{"4 a second, with Retry-After", 200, 0, nil, func() simReceiver { return limited(4, second, worded) }, 3 * minute, 90 * second, 25, 0},
		{"50 a second, a bare 429", 2000, 0, nil, func() simReceiver { return limited(50, second, bare(429)) }, 3 * minute, 60 * second, 60, 0},
		{"30 a minute, a bare 429", 150, 0, nil, func() simReceiver { return limited(30, minute, bare(429)) }, 30 * minute, 5 * minute, 75, 0},
		{"one 429, then no limit", 1000, 0, nil, func() simReceiver {
			return outage(429, func(at time.Duration) bool { return at == 0 })
		}, minute, 15 * second, 10, 0},
		{"403 for two events", 22, 0, firstBad(2, nil), func() simReceiver { return choosy(403) }, minute, second, 6, 0},
		{"403 for the first thirty, by content", 35, 0, firstBad(30, nil), func() simReceiver { return choosy(403) }, minute, 2 * second, 90, 1},
		{"404 for one in five, by content", 500, second / 10, func(i int, ev *simEvent) { ev.bad = i%5 == 0 }, func() simReceiver { return choosy(404) }, 2 * minute, second, 300, 0},
		{"501 for the first thirty, by type", 35, 0, firstBad(30, func(ev *simEvent) { ev.eventType = "other" }), func() simReceiver { return choosy(501) }, minute, 11 * second, 90, 0},
		{"501 for a hundred in a trickle, by type", 105, second, firstBad(100, func(ev *simEvent) { ev.eventType = "other" }), func() simReceiver { return choosy(501) }, 3 * minute, 45 * second, 90, 0},
		{"500 for nine in ten, by size", 100, 0, func(i int, ev *simEvent) {
			if ev.bad = i%10 != 5; ev.bad {
				ev.size *= 100
			}
		}, func() simReceiver { return choosy(500) }, 2 * minute, 20 * second, 270, 0},
	} {
		var worst simReport
		for seed := range uint64(3) {
			random := rand.New(rand.NewPCG(seed, 20))
			got := simulate(random, traffic(random, c.events, c.gap, c.shape), c.receiver(), c.length)
			if got.lost > 0 || c.worst > 0 && (got.waiting > 0 || got.worst > c.worst) || got.wasted > c.wasted || got.alerts[model.AlertSuspended] > c.suspended ||
				c.worst == 0 && got.alerts[model.AlertSuspended] != c.suspended {
				t.Errorf("%s, seed %d: %+v", c.name, seed, got)
			}
			worst.p50, worst.worst, worst.wasted = max(worst.p50, got.p50), max(worst.worst, got.worst), max(worst.wasted, got.wasted)
		}
		t.Logf("%-42s good events wait %8v, at worst %8v; %3d requests wasted", c.name, worst.p50, worst.worst, worst.wasted)
	}
}
