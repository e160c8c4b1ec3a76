package api_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	postEvents  = "POST " + acme + "/events"
	awkwardData = `{"b":1, "a":12345678901234567890,"c":1.10,"d":"<é>"}`
)

var batch = []string{"Content-Type", envelope.BatchMediaType}

func TestEveryModeKeepsTheBytes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	whole := event(`a"\é`, awkwardData)
	first := ask[wire.Accepted](r, 202, postEvents, whole, structured...)
	same(t, "the answer", first, wire.Accepted{ID: `a"\é`, WebhookID: envelope.WebhookID("acme", "/shop", `a"\é`)})
	first.Duplicate = true
	same(t, "a duplicate", ask[wire.Accepted](r, 200, postEvents, whole, structured...), first)
	r.want(202, postEvents, awkwardData, "Content-Type", "application/json", "ce-specversion", "1.0", "ce-id", "2", "ce-source", "/shop", "ce-type", "t")
	items := ask[wire.List[wire.Accepted]](r, 202, postEvents, "["+event("3", awkwardData)+","+whole+"]", batch...).Items
	same(t, "duplicates in a batch", []bool{items[0].Duplicate, items[1].Duplicate}, []bool{false, true})
	same(t, "an empty batch", string(r.want(202, postEvents, "[]", batch...).body), `{"items":[]}`+"\n")

	stored := must(r.deps.Broker.Events.From(t.Context(), 1, 10))
	same(t, "events stored", len(stored), 3)
	same(t, "structured bytes", string(stored[0].Bytes), whole)
	for _, e := range stored {
		same(t, "data of "+e.ID, string(must(e.Envelope()).Data()), awkwardData)
	}
}

func TestTheSDKCanPost(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	client := must(cloudevents.NewClientHTTP(cloudevents.WithTarget(r.url+acme+"/events"), cloudevents.WithHeader("Authorization", "Bearer "+adminToken)))
	for i, mode := range []func(context.Context) context.Context{cloudevents.WithEncodingBinary, cloudevents.WithEncodingStructured} {
		e := cloudevents.NewEvent()
		e.SetID(strconv.Itoa(i))
		e.SetSource("/shop")
		e.SetType("order.paid")
		if err := e.SetData("application/json", []int{1}); err != nil {
			t.Fatal(err)
		}
		if result := client.Send(mode(t.Context()), e); !cloudevents.IsACK(result) {
			t.Error(result)
		}
	}
}

func TestBadEventsAreRefusedWhole(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.refused(400, "id", "required", postEvents, `{"specversion":"1.0","source":"/s","type":"t"}`, structured...)
	r.refused(400, "specversion", "ce-id", postEvents, `{"order":42}`, "Content-Type", "application/json")
	r.refused(400, "Content-Type", "curl -d", postEvents, event("1", "1"), "Content-Type", "application/x-www-form-urlencoded")
	r.refused(400, "[1].id", "", postEvents, "["+event("1", "1")+","+event("", "1")+"]", batch...)
	r.refused(403, "tenant", "alerts", "POST /v1/tenants/_system/events", event("1", "1"), structured...)
	same(t, "events stored", must(r.deps.Broker.Events.Span(t.Context())).Messages, 0)
}

func sized(id string, size int) string {
	return event(id, `"`+strings.Repeat("x", size-len(event(id, `""`)))+`"`)
}

func TestSizeLimits(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{1000, envelope.DefaultMaxBytes} {
		r := newRig(t, func(s *setup) { s.service.Limits.MaxBytes = limit })
		r.want(202, postEvents, sized("1", limit), structured...)
		r.refused(413, "", strconv.Itoa(limit), postEvents, sized("2", limit+1), structured...)
		for size, want := range map[int]int{limit: 202, limit + 1: 413} {
			chunked := struct{ io.Reader }{strings.NewReader(sized("3", size))}
			same(t, fmt.Sprintf("%d bytes in chunks", size), r.send(postEvents, chunked, structured...).status, want)
		}
		r.want(202, postEvents, "["+sized("4", limit)+","+sized("5", limit)+"]", batch...)
	}
}

func TestStalledUploadsHoldUpOnlyLargeBodies(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(s *setup) { s.api.BodyMemory, s.service.Limits.MaxBatchBytes = 1, 1<<20 })
	conn := must(net.Dial("tcp", strings.TrimPrefix(r.url, "http://")))
	defer conn.Close()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", postEvents, adminToken, 1<<20)
	if line := must(bufio.NewReader(conn).ReadString('\n')); !strings.Contains(line, "100") { // it now holds the whole budget
		t.Fatal(line)
	}
	r.post("small")
	r.refused(503, "", "large requests", postEvents, sized("large", 64<<10), structured...)
	conn.Close()
	testenv.Eventually(t, "the budget to come back", func() bool {
		return r.send(postEvents, strings.NewReader(sized("large", 64<<10)), structured...).status == 202
	})
}

func TestWithoutNATSTheAnswerIsToRetry(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.nats.Stop()
	for _, got := range []reply{r.want(503, postEvents, event("1", "1"), structured...), r.want(503, "GET "+acme+"/endpoints", "")} {
		if got.header.Get("Retry-After") != "1" || bytes.Contains(got.body, []byte(r.nats.Addr())) {
			t.Errorf("got Retry-After %q and %s", got.header.Get("Retry-After"), got.body)
		}
	}
	r.nats.Restart()
	testenv.Eventually(t, "events to be taken again", func() bool {
		return r.send(postEvents, strings.NewReader(event("1", "1")), structured...).status < 300
	})
}

func TestTraceGoesWithTheEvent(t *testing.T) {
	t.Parallel()
	const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	r, spans := newRig(t), tracetest.NewSpanRecorder()
	traced := newHub(t, r.nats, func(s *setup) {
		s.api.Tracer = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)).Tracer("test")
	})
	r.want(202, postEvents, event("1", "1"), append(structured, "traceparent", parent)...)
	r.want(202, postEvents, event("2", "1"), append(structured, "traceparent", "00-junk")...)
	traced.want(202, postEvents, event("3", "1"), append(structured, "traceparent", parent)...)

	span, stored := spans.Started()[0], must(r.deps.Broker.Events.From(t.Context(), 1, 3))
	same(t, "the span's parent", span.Parent().SpanID().String(), "b7ad6b7169203331")
	same(t, "stored", []string{stored[0].Trace, stored[1].Trace, stored[2].Trace},
		[]string{parent, "", strings.Replace(parent, "b7ad6b7169203331", span.SpanContext().SpanID().String(), 1)})
}

// BenchmarkPostEvent measures the handler and a lazily synced NATS, without an HTTP connection.
func BenchmarkPostEvent(b *testing.B) {
	r := newRig(b)
	header := http.Header{"Authorization": {"Bearer " + r.withToken(`{"role":"publisher"}`).token}, "Content-Type": {envelope.MediaType}}
	template, data := httptest.NewRequest(http.MethodPost, acme+"/events", nil), `"`+strings.Repeat("x", 940)+`"`
	var ids atomic.Int64
	b.ReportAllocs()
	b.SetParallelism(32)
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			req, w, body := *template, httptest.NewRecorder(), event(strconv.FormatInt(ids.Add(1), 10), data)
			req.Header, req.Body, req.ContentLength = header, io.NopCloser(strings.NewReader(body)), int64(len(body))
			if r.handler.ServeHTTP(w, &req); w.Code != http.StatusAccepted {
				b.Error(w.Body)
			}
		}
	})
}
