package dispatcher

import (
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

var noon = time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC)

func TestClassify(t *testing.T) {
	special := map[int]class{401: refused, 403: refused, 404: refused, 408: failed, 410: gone, 425: failed, 429: throttled}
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
		if got := classify(&model.Endpoint{}, status, "", noon); got != (verdict{class: want}) {
			t.Errorf("%d is %v, want %s", status, got, want)
		}
		with := verdict{class: want}
		if status == 429 || status == 503 {
			with = verdict{throttled, 7 * time.Second}
		}
		if got := classify(&model.Endpoint{}, status, "7", noon); got != with {
			t.Errorf("%d with Retry-After is %v, want %v", status, got, with)
		}
		if want == refused || want == rejected {
			want = failed
		}
		for _, ep := range []*model.Endpoint{{RetryAll: true}, {WebSub: &model.WebSub{}}} {
			if got := classify(ep, status, "", noon).class; got != want {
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
	"Mon, 02 Mar 2026 12:00:00 GMT": -1, "": -1, "-1": -1, "+5": -1, "1e30": -1, "1.5": -1, "1 2": -1, "5, 5": -1, "1x1": -1, "soon": -1, "٣": -1,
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
		if got := classify(&model.Endpoint{}, http.StatusServiceUnavailable, value, noon); (got.class == throttled) != ok {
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
		failures, asked := 1+random.IntN(4), time.Duration(random.IntN(2)*random.IntN(3601))*time.Second
		wait, ok := backoff(schedule, failures, asked, random.Float64())
		if ok != (failures <= len(schedule)) {
			t.Fatalf("failure %d of %v: %v", failures, schedule, ok)
		}
		if ok && (wait < max(schedule[failures-1], asked) || wait > max(schedule[failures-1]*6/5, min(asked*6/5, time.Hour))) {
			t.Fatalf("failure %d of %v, with Retry-After %v, waits %v", failures, schedule, asked, wait)
		}
	}
	if wait, _ := backoff([]time.Duration{10 * time.Second}, 1, 0, 0.5); wait != 11*time.Second {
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
