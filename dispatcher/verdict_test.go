package dispatcher

import (
	"math/rand/v2"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

var noon = time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC)

// said is an answer with headers, long after the last success.
func said(status int, namesAndValues ...string) answer {
	a := answer{status: status, header: http.Header{}, sinceSuccess: time.Hour}
	for i := 0; i < len(namesAndValues); i += 2 {
		a.header.Add(namesAndValues[i], namesAndValues[i+1])
	}
	return a
}

func TestBackPressureInEachWording(t *testing.T) {
	unix := func(wait time.Duration) string { return strconv.FormatInt(noon.Add(wait).Unix(), 10) }
	const second = time.Second
	for name, c := range map[string]struct {
		answer
		verdict
	}{
		"Slack":              {said(429, "Retry-After", "30"), verdict{throttled, 30 * second}},
		"Shopify":            {said(429, "Retry-After", "2.0", "X-Shopify-Shop-Api-Call-Limit", "40/40"), verdict{throttled, 2 * second}},
		"Shopify, full":      {said(200, "X-Shopify-Shop-Api-Call-Limit", "40/40"), verdict{delivered, second / 2}},
		"Shopify, not full":  {said(200, "X-Shopify-Shop-Api-Call-Limit", "39/40"), verdict{delivered, 0}},
		"Discord's body":     {answer{status: 429, body: []byte(`{"retry_after": 0.25, "global": false}`)}, verdict{throttled, second / 4}},
		"Discord, spent":     {said(204, "X-RateLimit-Remaining", "0", "X-RateLimit-Reset", unix(time.Hour), "X-RateLimit-Reset-After", "1.5"), verdict{delivered, 3 * second / 2}},
		"GitHub":             {said(403, "x-ratelimit-remaining", "0", "x-ratelimit-reset", unix(90*second)), verdict{throttled, 90 * second}},
		"GitHub, refused":    {said(403, "x-ratelimit-remaining", "12", "x-ratelimit-reset", unix(90*second)), verdict{refused, 0}},
		"another clock":      {said(429, "X-Rate-Limit-Remaining", "0", "X-Rate-Limit-Reset", unix(605*second), "Date", noon.Add(600*second).Format(http.TimeFormat)), verdict{throttled, 5 * second}},
		"Unix milliseconds":  {said(429, "X-RateLimit-Remaining", "0", "X-RateLimit-Reset", unix(4*second)+"000"), verdict{throttled, 4 * second}},
		"milliseconds":       {said(503, "retry-after-ms", "1800", "Retry-After", "2"), verdict{throttled, 1800 * time.Millisecond}},
		"IETF":               {said(429, "RateLimit", `"burst";r=5;t=1, "day";r=0;t=20`), verdict{throttled, 20 * second}},
		"IETF, earlier":      {said(429, "RateLimit", "limit=10, remaining=0, reset=8"), verdict{throttled, 8 * second}},
		"IETF, earliest":     {said(200, "RateLimit-Remaining", "0", "RateLimit-Reset", "3000"), verdict{delivered, time.Minute}},
		"IETF, not spent":    {said(200, "RateLimit", `"default";r=1;t=20`), verdict{delivered, 0}},
		"503 amid successes": {answer{status: 503, sinceSuccess: second}, verdict{throttled, 0}},
	} {
		if got := classify(&model.Endpoint{}, c.answer, noon); got != c.verdict {
			t.Errorf("%s: %v, want %v", name, got, c.verdict)
		}
	}
}

func TestClassify(t *testing.T) {
	special := map[int]class{401: refused, 403: refused, 404: refused, 408: failed, 410: gone, 425: failed, 429: throttled, 420: throttled, 430: throttled, 529: throttled}
	for status := range 1000 {
		want, ok := special[status]
		switch {
		case ok:
		case status/100 == 2:
			want = delivered
		case status/100 == 4:
			want = rejected
		default:
			want = failed
		}
		if got := classify(&model.Endpoint{}, said(status), noon); got != (verdict{class: want}) {
			t.Errorf("%d is %v, want %s", status, got, want)
		}
		with := verdict{class: want}
		if want == throttled || status == 403 || status == 503 {
			with = verdict{throttled, 7 * time.Second}
		}
		if got := classify(&model.Endpoint{}, said(status, "Retry-After", "7"), noon); got != with {
			t.Errorf("%d with Retry-After is %v, want %v", status, got, with)
		}
		if want == refused || want == rejected {
			want = failed
		}
		for _, ep := range []*model.Endpoint{{RetryAll: true}, {WebSub: &model.WebSub{}}} {
			if got := classify(ep, said(status), noon).class; got != want {
				t.Errorf("%d is %s where all is retried, want %s", status, got, want)
			}
		}
	}
}

var retryAfters = map[string]time.Duration{ // -1 is junk
	"120": 2 * time.Minute, " 5\t": 5 * time.Second, "007": 7 * time.Second, "0": 0,
	"3601": time.Hour, "65536": time.Hour, "99999999999999999999999999": time.Hour,
	"Mon, 02 Mar 2026 12:01:00 GMT": time.Minute, "Monday, 02-Mar-26 12:01:00 GMT": time.Minute, "Mon Mar  2 12:01:00 2026": time.Minute,
	"Mon, 02 Mar 2026 13:01:00 +0100": time.Minute, "Fri, 31 Dec 9999 23:59:59 GMT": time.Hour,
	"Mon, 02 Mar 2026 12:00:00 GMT": -1, "": -1, "-1": -1, "+5": -1, "1e30": -1, "1.5": 1500 * time.Millisecond, "2.0": 2 * time.Second, "1.2.3": -1, ".": -1, "1 2": -1, "5, 5": -1, "1x1": -1, "soon": -1, "٣": -1,
}

func TestParseRetryAfter(t *testing.T) {
	for value, want := range retryAfters {
		if got, ok := parseRetryAfter(value, noon); ok != (want >= 0) || got != max(want, 0) {
			t.Errorf("%q gives %v, %v; want %v", value, got, ok, want)
		}
	}
}

func FuzzRetryAfter(f *testing.F) {
	for value := range retryAfters {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		wait, ok := parseRetryAfter(value, noon)
		if wait < 0 || wait > maxRetryAfter || !ok && wait != 0 {
			t.Fatalf("%q gives %v, %v", value, wait, ok)
		}
		if got := classify(&model.Endpoint{}, said(http.StatusServiceUnavailable, "Retry-After", value), noon); (got.class == throttled) != ok {
			t.Fatalf("%q gives %v", value, got)
		}
	})
}

func TestBackoff(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 10_000 {
		schedule := make([]time.Duration, random.IntN(4))
		for i := range schedule {
			schedule[i] = time.Duration(random.Int64N(int64(2 * time.Hour)))
		}
		failures := 1 + random.IntN(4)
		wait, ok := backoff(schedule, failures, random.Float64())
		if ok != (failures <= len(schedule)) || ok && (wait < schedule[failures-1] || wait > schedule[failures-1]*6/5) {
			t.Fatalf("failure %d of %v waits %v, %v", failures, schedule, wait, ok)
		}
	}
	if wait, _ := backoff([]time.Duration{10 * time.Second}, 1, 0.5); wait != 11*time.Second {
		t.Errorf("half the jitter gives %v", wait)
	}
}

func TestEditedScheduleOnlyBringsARetryForward(t *testing.T) {
	r := model.Retry{Failures: 2, Last: noon, Due: noon.Add(time.Hour)}
	for _, c := range []struct {
		schedule     []time.Duration
		edited, want time.Duration
	}{
		{[]time.Duration{0, 10 * time.Second}, time.Second, 12 * time.Second},
		{[]time.Duration{0, 10 * time.Second}, -time.Second, time.Hour}, // a Retry-After made it longer
		{[]time.Duration{0, 5 * time.Hour}, time.Second, time.Hour},
		{nil, time.Second, 0},
	} {
		if got := dueUnder(c.schedule, noon.Add(c.edited), r).Sub(noon); got != c.want {
			t.Errorf("%+v: due after %v", c, got)
		}
	}
}
