package cli_test

import (
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	otlp "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"
	_ "modernc.org/sqlite"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// failOnce answers each delivery's first attempt with 500.
func failOnce(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Outrider-Attempt") == "1" {
		w.WriteHeader(http.StatusInternalServerError)
	}
}

func newOutbox(t *testing.T) (url string, db *sql.DB) {
	path := filepath.Join(t.TempDir(), "shop.db")
	user{t: t}.run("outbox", "init", "--outbox", "sqlite:"+path)
	db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(30000)")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return "sqlite:" + path, db
}

// spansOf decodes what an OTLP/HTTP receiver has been sent of one trace, by span id.
func spansOf(t *testing.T, receiver *rig.Subscriber, traceID string) map[string]*otlp.Span {
	spans := map[string]*otlp.Span{}
	for _, r := range receiver.Requests() {
		var export collector.ExportTraceServiceRequest
		if err := proto.Unmarshal(r.Body, &export); err != nil || r.URI != "/v1/traces" || r.Header.Get("Content-Type") != "application/x-protobuf" {
			t.Fatalf("%s, with %v, is no OTLP export: %v", r.URI, r.Header, err)
		}
		for _, resource := range export.ResourceSpans {
			for _, scope := range resource.ScopeSpans {
				for _, span := range scope.Spans {
					if hex.EncodeToString(span.TraceId) == traceID {
						spans[hex.EncodeToString(span.SpanId)] = span
					}
				}
			}
		}
	}
	return spans
}

func TestOneTraceFromProducerToSubscriber(t *testing.T) {
	t.Parallel()
	receiver := rig.NewSubscriber(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Type", "application/x-protobuf") })
	outbox, db := newOutbox(t)
	hub, sub := rig.Serve(t, "--otlp-endpoint", receiver.URL, "--outbox", outbox), rig.NewSubscriber(t, failOnce)
	settings := rig.Object{"retry_schedule": []string{"10ms"}, "headers": rig.Object{"X-Key": "secret-in-header"}}
	ep := hub.Endpoint("acme", strings.Replace(sub.URL, "//", "//shop:secret-in-userinfo@", 1)+"/secret-in-path?key=secret-in-query", settings)
	// A failure to get an answer has a message, which could quote the URL.
	broken := rig.NewSubscriber(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close") // on a reused connection, the request would go again within its span
		if r.Header.Get("Outrider-Attempt") == "1" {
			panic(http.ErrAbortHandler)
		}
	})
	unanswered := hub.Endpoint("acme", broken.URL+"/secret-in-path?key=secret-in-query", settings)

	const producerSpan = "00f067aa0ba902b7"
	for i, way := range []struct {
		name    string
		produce func(traceparent string) error
		// path is the spans from the attempt up to the producer's.
		path string
	}{
		{"by HTTP", func(traceparent string) error {
			_, err := hub.Try(http.MethodPost, rig.T("acme")+"/events", http.Header{"Traceparent": {traceparent}}, hub.Event(nil))
			return err
		}, "deliver outrider.accept"},
		{"by outbox", func(traceparent string) error {
			hub.Expect("acme", "row")
			_, err := db.Exec(`INSERT INTO outrider_outbox (tenant, type, event_id, data, traceparent) VALUES ('acme', 'order.paid', 'row', '{}', ?)`, traceparent)
			return err
		}, "deliver"},
	} {
		traceID := fmt.Sprintf("4bf92f3577b34da6a3ce929d0e0e%04d", i)
		if err := way.produce("00-" + traceID + "-" + producerSpan + "-01"); err != nil {
			t.Fatal(err)
		}
		attempts := sub.Wait(2 * (i + 1))[2*i:]
		var spans map[string]*otlp.Span
		testenv.Eventually(t, "the spans "+way.name, func() bool {
			spans = spansOf(t, receiver, traceID)
			return len(spans) >= 3+len(strings.Fields(way.path)) // two attempts at each of two endpoints
		})
		for n, request := range attempts {
			id := find(t, request.Header.Get("Traceparent"), `^00-`+traceID+`-([0-9a-f]{16})-01$`)
			if failed := spans[id].GetStatus().GetCode() == otlp.Status_STATUS_CODE_ERROR; failed != (n == 0) || !strings.Contains(spans[id].String(), ep.ID) {
				t.Errorf("%s: the span of attempt %d is %v", way.name, n+1, spans[id])
			}
			var path []string
			for ; spans[id] != nil; id = hex.EncodeToString(spans[id].ParentSpanId) {
				path = append(path, spans[id].Name)
			}
			if id != producerSpan || strings.Join(path, " ") != way.path {
				t.Errorf("%s: from the subscriber, %v leads to %s; want %s and the producer", way.name, path, id, way.path)
			}
		}
	}
	hub.Secret("secret-in-header", "secret-in-userinfo")
	for _, export := range receiver.Requests() {
		for _, secret := range []string{"secret-in-", ep.Secret, unanswered.Secret, rig.AdminToken} {
			if strings.Contains(string(export.Body), secret) {
				t.Errorf("the spans hold %q: %q", secret, export.Body)
			}
		}
	}
}

func TestEachAttemptIsLogged(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t, "--log-format", "json")
	ep := hub.Endpoint("acme", rig.NewSubscriber(t, failOnce).URL, rig.Object{"retry_schedule": []string{"10ms"}})
	failure, success := "WARN acme 1 500 retrying", "INFO acme 2 200 delivered"
	for _, c := range []struct {
		flags, want []string
	}{{nil, []string{failure, success}}, {[]string{"--log-successes", "0"}, []string{failure}}} {
		hub.Args = append(hub.Args, c.flags...)
		if hub.Exited() {
			hub.Restart()
			hub.WaitReady()
		}
		event := hub.Send("acme", nil)
		hub.WaitDelivery(ep, event, "delivered")
		hub.Stop() // so that the log is whole
		var got []string
		for line := range strings.Lines(hub.Logs()) {
			var entry rig.Object
			if err := json.Unmarshal([]byte(line), &entry); err != nil {
				t.Fatalf("%q is not JSON", line)
			}
			if entry.String("msg") == "attempt" && entry.String("event") == event && entry.String("endpoint") == ep.ID && entry.Int("duration") > 0 {
				got = append(got, fmt.Sprint(entry["level"], " ", entry["tenant"], " ", entry["attempt"], " ", entry["status"], " ", entry["outcome"]))
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("with %v the attempts logged are %q, want %q", c.flags, got, c.want)
		}
	}
}

// exposed adds each of Outrider's metrics on a page to found, as "name type label,label".
func exposed(page string, found map[string]bool) {
	for _, family := range regexp.MustCompile(`(?m)^# TYPE (outrider_\w+) (\w+)\n(.*)`).FindAllStringSubmatch(page, -1) {
		var labels []string
		for _, label := range regexp.MustCompile(`[{,](\w+)="`).FindAllStringSubmatch(family[3], -1) {
			if label[1] != "le" {
				labels = append(labels, label[1])
			}
		}
		found[family[1]+" "+family[2]+" "+strings.Join(labels, ",")] = true
	}
}

func TestTheManualListsEveryMetric(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile(filepath.Join(rig.Root(), "docs", "telemetry.md"))
	if err != nil {
		t.Fatal(err)
	}
	documented := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(outrider_\\w+)` \\| (\\w+) \\|([^|]*)\\|").FindAllStringSubmatch(string(manual), -1) {
		documented[row[1]+" "+row[2]+" "+strings.NewReplacer("`", "", " ", "").Replace(row[3])] = true
	}

	// A metric with labels appears once it has been used, so one delivery goes the whole way.
	proxy := rig.Start(t, append([]string{"egress", "--metrics-listen", "127.0.0.1:0"}, rig.Loopback...)...)
	outbox, _ := newOutbox(t)
	hub := rig.Serve(t, "--outbox", outbox, "--egress-url", proxy.URL)
	ep := hub.Endpoint("acme", rig.NewSubscriber(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Connection", "close") }).URL, nil)
	hub.WaitDelivery(ep, hub.Send("acme", nil), "delivered")
	hub.Do(http.StatusNoContent, http.MethodGet, "/api/v1/health/ping", nil)
	proxyMetrics := &rig.Process{URL: "http://" + find(t, proxy.Logs(), `metrics.*?(127\.0\.0\.1:\d+)`)}

	found := map[string]bool{}
	lacking := func(in, of map[string]bool) []string {
		return slices.DeleteFunc(slices.Sorted(maps.Keys(of)), func(metric string) bool { return in[metric] })
	}
	defer func() {
		if extra, absent := lacking(documented, found), lacking(found, documented); len(extra)+len(absent) > 0 {
			t.Errorf("docs/telemetry.md lacks %q, and lists %q that the binary does not expose", extra, absent)
		}
	}()
	testenv.Eventually(t, "every documented metric", func() bool {
		for _, p := range []*rig.Process{hub.Process, proxyMetrics} {
			_, page := p.Get("/metrics")
			exposed(page, found)
		}
		return len(lacking(found, documented)) == 0
	})
}
