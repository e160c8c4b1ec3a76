package api

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

var jsonContentType = []string{"application/json"}

// postEvents handles the route that takes events. It is the busiest, so it avoids huma's overhead.
func (s *Server) postEvents() http.HandlerFunc {
	duration := s.metrics.duration.WithLabelValues(postEventsID)
	accepted := s.metrics.requests.WithLabelValues(postEventsID, "202")
	return func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		status, err := s.acceptRequest(w, r)
		if err != nil {
			status = s.fail(w, err)
		}
		duration.Observe(time.Since(start).Seconds())
		if status == http.StatusAccepted {
			accepted.Inc()
		} else {
			s.metrics.requests.WithLabelValues(postEventsID, strconv.Itoa(status)).Inc()
		}
	}
}

func (s *Server) acceptRequest(w http.ResponseWriter, r *http.Request) (status int, err error) {
	p, err := web.Authenticate(r, s.service.Auth)
	if err != nil {
		return 0, err
	}
	publisher, err := s.service.Publisher(p, r.PathValue("tenant"))
	if err != nil {
		return 0, err
	}
	limits := s.service.Limits()
	limit := limits.MaxBytes
	hint := "send a reference to the data instead, or raise the limit on an event"
	batch := isBatch(r.Header.Get("Content-Type"))
	if batch {
		limit = limits.MaxBatchBytes
		hint = "split the batch"
	}
	body, held, err := s.bodies.Events.Read(w, r, int64(limit), hint)
	defer s.bodies.Events.Release(held)
	if err != nil {
		return 0, err
	}
	err = publisher.InTurn(r.Context(), len(body), batch, func() (err error) {
		status, err = s.acceptBody(w, r, p, publisher, body)
		return err
	})
	return status, err
}

// acceptBody parses and stores the events of a request, and answers it.
func (s *Server) acceptBody(w http.ResponseWriter, r *http.Request, p service.Principal, publisher service.Publisher, body []byte) (status int, err error) {
	once := idempotent(r, body)
	if err := service.CheckIdempotencyKey(once.Key); err != nil {
		return 0, err
	}
	events, batch, err := s.service.Limits().FromProducer(r.Header, body, func() []envelope.Attribute { return service.DefaultAttributes(once.Key) })
	if err != nil {
		return 0, err
	}

	ctx, traceparent, span := s.startSpan(r, r.PathValue("tenant"), events)
	if span != nil {
		defer func() {
			if err != nil {
				span.SetStatus(codes.Error, "not accepted")
			}
			span.End()
		}()
	}
	all, err := s.publishOnce(ctx, w, posting{
		by: p, publisher: publisher, header: r.Header, idempotent: once, events: events, batch: batch, traceparent: traceparent,
	})
	if err != nil {
		return 0, err
	}
	if batch {
		writeJSON(w, http.StatusAccepted, jsonContentType[0], wire.List[wire.Accepted]{Items: all})
		return http.StatusAccepted, nil
	}
	accepted := all[0]
	status = http.StatusAccepted
	if accepted.Duplicate {
		status = http.StatusOK
	}
	w.Header()["Content-Type"] = jsonContentType
	w.WriteHeader(status)
	_, _ = w.Write(appendAccepted(make([]byte, 0, 128), accepted)) // it fails only if the caller has gone
	return status, nil
}

// posting is a request to post events that has been authorised and parsed.
type posting struct {
	by          service.Principal
	publisher   service.Publisher
	header      http.Header
	idempotent  service.Idempotent
	events      []*envelope.Event
	batch       bool
	traceparent string
}

func (p posting) publish(ctx context.Context) ([]wire.Accepted, error) {
	if p.batch {
		return p.publisher.PublishBatch(ctx, p.events, p.traceparent)
	}
	accepted, err := p.publisher.Publish(ctx, p.events[0], p.traceparent)
	return []wire.Accepted{accepted}, err
}

func isBatch(contentType string) bool {
	const prefix = "application/cloudevents-batch"
	return len(contentType) >= len(prefix) && strings.EqualFold(contentType[:len(prefix)], prefix)
}

// appendAccepted writes a as JSON. It escapes only quotes and backslashes, because an id is valid
// UTF-8 without control characters.
func appendAccepted(dst []byte, a wire.Accepted) []byte {
	dst = append(dst, `{"id":"`...)
	for i := range len(a.ID) {
		if a.ID[i] == '"' || a.ID[i] == '\\' {
			dst = append(dst, '\\')
		}
		dst = append(dst, a.ID[i])
	}
	dst = append(append(dst, `","webhook_id":"`...), a.WebhookID...)
	return append(strconv.AppendBool(append(dst, `","duplicate":`...), a.Duplicate), "}\n"...)
}

// startSpan returns the traceparent to store with the events, and a span if there is a Tracer.
// A malformed traceparent header is ignored, as W3C Trace Context asks.
func (s *Server) startSpan(r *http.Request, tenant string, events []*envelope.Event) (context.Context, string, trace.Span) {
	ctx := r.Context()
	parent := r.Header.Get("Traceparent")
	if parent == "" && s.cfg.Tracer == nil {
		return ctx, "", nil
	}
	if parent == "" && len(events) == 1 {
		parent = events[0].Attribute("traceparent")
	}
	var span trace.Span
	ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": parent})
	if s.cfg.Tracer != nil {
		ctx, span = s.cfg.Tracer.Start(ctx, "outrider.accept", trace.WithSpanKind(trace.SpanKindServer))
		if span.IsRecording() {
			span.SetAttributes(attribute.String("outrider.tenant", tenant), attribute.Int("outrider.events", len(events)))
			if len(events) == 1 {
				span.SetAttributes(attribute.String("cloudevents.event_id", events[0].ID()), attribute.String("cloudevents.event_type", events[0].Type()))
			}
		}
	}
	out := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, out)
	return ctx, out["traceparent"], span
}
