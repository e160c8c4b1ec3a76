package api

import (
	"context"
	"errors"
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
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

var jsonContentType = []string{"application/json"}

// postEvents is the hot path, so it is a plain handler.
func (s *Service) postEvents() http.HandlerFunc {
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

func (s *Service) acceptRequest(w http.ResponseWriter, r *http.Request) (status int, err error) {
	p, err := s.authenticateRequest(r)
	if err != nil {
		return 0, err
	}
	tenant := r.PathValue("tenant")
	if err := p.mayPublish(tenant); err != nil {
		return 0, err
	}
	limit, cure := s.cfg.Limits.MaxBytes, "send a reference to the data instead, or raise the limit on an event"
	if isBatch(r.Header.Get("Content-Type")) {
		limit, cure = s.cfg.Limits.MaxBatchBytes, "split the batch"
	}
	body, held, err := s.eventBodies.read(w, r, int64(limit), cure)
	defer s.eventBodies.release(held)
	if err != nil {
		return 0, err
	}
	events, batch, err := s.cfg.Limits.FromHTTP(r.Header, body)
	if err != nil {
		return 0, err
	}

	ctx, traceparent, span := s.startSpan(r, tenant, events)
	if span != nil {
		defer func() {
			if err != nil {
				span.SetStatus(codes.Error, "not accepted")
			}
			span.End()
		}()
	}
	if batch {
		return s.acceptBatch(ctx, w, tenant, traceparent, events)
	}
	if err := s.validate(ctx, events[0]); err != nil {
		return 0, err
	}
	stored, err := s.deps.Broker.Events.AcceptOne(ctx, broker.Incoming{Tenant: tenant, Event: events[0], Trace: traceparent})
	if err != nil {
		return 0, err
	}
	if status = http.StatusAccepted; stored.Duplicate {
		status = http.StatusOK
	}
	w.Header()["Content-Type"] = jsonContentType
	w.WriteHeader(status)
	_, _ = w.Write(appendAccepted(make([]byte, 0, 128), s.accepted(events[0], stored))) // it fails only if the caller has gone
	return status, nil
}

func isBatch(contentType string) bool {
	const prefix = "application/cloudevents-batch"
	return len(contentType) >= len(prefix) && strings.EqualFold(contentType[:len(prefix)], prefix)
}

func (s *Service) acceptBatch(ctx context.Context, w http.ResponseWriter, tenant, traceparent string, events []*envelope.Event) (int, error) {
	incoming := make([]broker.Incoming, len(events))
	for i, event := range events {
		if err := s.validate(ctx, event); err != nil {
			var fault *registry.SchemaError
			if errors.As(err, &fault) {
				fault.Field = indexed("", i) + "." + fault.Field
			}
			return 0, err
		}
		incoming[i] = broker.Incoming{Tenant: tenant, Event: event, Trace: traceparent}
	}
	stored, err := s.deps.Broker.Events.Accept(ctx, incoming)
	if err != nil {
		return 0, err
	}
	answer := wire.List[wire.Accepted]{Items: make([]wire.Accepted, len(stored))}
	for i := range stored {
		answer.Items[i] = s.accepted(events[i], stored[i])
	}
	writeJSON(w, http.StatusAccepted, jsonContentType[0], answer)
	return http.StatusAccepted, nil
}

func (s *Service) accepted(event *envelope.Event, stored broker.Accepted) wire.Accepted {
	if stored.Duplicate {
		s.metrics.duplicates.Inc()
	} else {
		s.metrics.stored.Inc()
	}
	return wire.Accepted{ID: event.ID(), WebhookID: stored.WebhookID, Duplicate: stored.Duplicate}
}

// appendAccepted has only two characters to escape: an id is valid UTF-8 without control characters.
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
func (s *Service) startSpan(r *http.Request, tenant string, events []*envelope.Event) (context.Context, string, trace.Span) {
	ctx, parent := r.Context(), r.Header.Get("Traceparent")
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
