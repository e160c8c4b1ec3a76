package dispatcher

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

func (s health) name() string {
	switch {
	case s.Disabled:
		return "disabled"
	case s.Suspended:
		return "suspended " + s.Wait.String()
	case s.Open:
		return "open " + s.Wait.String()
	}
	return "active"
}

func TestHealthAfterAnswers(t *testing.T) {
	ep := &model.Endpoint{Breaker: model.Breaker{Failures: 2, Cooldown: 100 * time.Second}}
	// A ? marks a probe, and a ! the failure that used up a schedule with no success since it began.
	// Each answer is to another delivery, unless it has an =. With a +, more are waiting to be tried.
	for answers, want := range map[string]string{
		"failed":                                        "active",
		"failed delivered failed":                       "active",
		"failed rejected failed":                        "active",
		"throttled throttled throttled":                 "active",
		"failed throttled failed":                       "open 1m40s breaker_opened",
		"failed failed failed delivered":                "open 1m40s breaker_opened",
		"failed failed failed?":                         "open 3m20s breaker_opened",
		"failed failed failed? failed?":                 "open 5m0s breaker_opened",
		"failed failed throttled?":                      "open 1m40s breaker_opened",
		"failed failed delivered? failed":               "active breaker_opened",
		"failed failed rejected?":                       "active breaker_opened",
		"failed failed refused?":                        "open 3m20s breaker_opened",
		"refused refused":                               "active",
		"refused refused= refused= refused=":            "active",
		"refused refused delivered refused":             "active",
		"refused refused refused+":                      "active",
		"refused refused+ refused+ refused+":            "suspended 20m0s suspended",
		"refused refused refused delivered":             "suspended 20m0s suspended",
		"refused refused refused failed? failed":        "suspended 40m0s suspended",
		"refused refused refused refused? rejected?":    "suspended 1h0m0s suspended",
		"refused refused refused delivered? delivered?": "active suspended resumed",
		"throttled! throttled!=":                        "active",
		"throttled throttled throttled! failed!":        "suspended 20m0s suspended",
		"refused gone? gone delivered? refused":         "disabled disabled",
	} {
		var s health
		alerts := ""
		for answer := range strings.FieldsSeq(answers) {
			e := evidence{verdict: verdict{class: class(strings.Trim(answer, "?!=+"))}, probe: strings.Contains(answer, "?"), hopeless: strings.Contains(answer, "!"), at: noon}
			e.different, e.untried, e.alone, e.trial = !strings.Contains(answer, "="), strings.Contains(answer, "+"), true, s.inDoubt(ep)
			var alert string
			if s, alert = s.after(ep, e, 20*time.Minute); alert != "" {
				alerts += " " + strings.TrimPrefix(alert, "outrider.endpoint.")
			}
		}
		if got := s.name() + alerts; got != want {
			t.Errorf("after %s: %s, want %s", answers, got, want)
		}
	}
}

func TestHealthStaysConsistent(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	classes := []class{delivered, delivered, failed, failed, failed, failed, throttled, refused, rejected}
	for range 500 {
		ep := &model.Endpoint{Breaker: model.Breaker{Failures: random.IntN(4), Cooldown: time.Second}}
		s, now := health{}, noon
		for step := range 100 {
			now = now.Add(time.Second)
			e := evidence{verdict: verdict{class: classes[random.IntN(len(classes))]}, probe: s.probing() && random.IntN(2) == 0, at: now, different: true, alone: true}
			if e.hopeless = e.class == failed && random.IntN(10) == 0; e.class == throttled {
				e.wait = time.Duration(random.IntN(20)) * time.Second
			}
			if step == 90 {
				e.class = gone
			}
			next, alert := s.after(ep, e, time.Minute)
			wantAlert := map[bool]string{true: model.AlertResumed}[s.Suspended && next.name() == "active"]
			switch {
			case next.Disabled && !s.Disabled:
				wantAlert = model.AlertDisabled
			case next.Suspended && !s.Suspended:
				wantAlert = model.AlertSuspended
			case next.Open && !s.Open:
				wantAlert = model.AlertBreakerOpened
			}
			active := next.name() == "active"
			for rule, kept := range map[string]bool{
				"an alert marks each change, and nothing else": alert == wantAlert,
				"it has one cause at a time":                   !next.Open || !next.Suspended && !next.Disabled,
				"a hold is never shortened":                    !next.Hold.Before(s.Hold) && (e.wait == 0 || !next.Hold.Before(now.Add(e.wait))),
				"a held endpoint says why and since when":      active == (next.Reason == "") && active == next.Since.IsZero(),
				"a new cause keeps the time of the first":      active || s.Since.IsZero() || next.Since.Equal(s.Since),
				"only a probe ends a hold":                     !active || s.name() == "active" || e.probe,
				"a probe is set if one is needed":              next.probing() != next.Probe.IsZero(),
				"no answer enables it":                         next.Disabled == (step >= 90) && next.Disabled == next.opensAt(ep, now).Equal(never),
				"a breaker that is off stays closed":           !next.Open || ep.Breaker.Failures > 0,
			} {
				if !kept {
					t.Fatalf("%s: %+v after %+v is %+v with alert %q", rule, s, e, next, alert)
				}
			}
			s = next
		}
	}
}
