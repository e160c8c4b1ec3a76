package dispatcher

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// span is one attempt in the producer's trace.
type span struct {
	// traceparent is the header that continues the trace at the subscriber.
	traceparent string
	recording   trace.Span // nil without a tracer
}

func (m *meter) startSpan(ep *model.Endpoint, ev *model.Event, number int) span {
	ctx := context.Background()
	if ev.Trace != "" {
		ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": ev.Trace})
	}
	if m.tracer == nil {
		// With no span of ours between them, the subscriber's is a child of the producer's.
		return span{traceparent: traceparent(trace.SpanContextFromContext(ctx))}
	}
	_, s := m.tracer.Start(ctx, "deliver", trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(
		attribute.String("outrider.tenant", ep.Tenant), attribute.String("outrider.endpoint", ep.ID),
		attribute.String("outrider.webhook_id", ev.WebhookID), attribute.Int("outrider.attempt", number),
		attribute.String("cloudevents.event_id", ev.ID), attribute.String("cloudevents.event_type", ev.Type),
	))
	return span{traceparent: traceparent(s.SpanContext()), recording: s}
}

// traceparent formats sc, or starts an unsampled trace if there is none.
func traceparent(sc trace.SpanContext) string {
	traceID, spanID := sc.TraceID(), sc.SpanID()
	if !sc.IsValid() {
		for _, part := range [][]byte{traceID[:8], traceID[8:], spanID[:]} {
			binary.BigEndian.PutUint64(part, rand.Uint64()|1)
		}
	}
	out := append(make([]byte, 0, 55), "00-"...)
	out = append(hex.AppendEncode(out, traceID[:]), '-')
	out = append(hex.AppendEncode(out, spanID[:]), '-')
	return string(hex.AppendEncode(out, []byte{byte(sc.TraceFlags())}))
}

func (s span) end(a model.Attempt, fault error) {
	if s.recording == nil {
		return
	}
	switch {
	case fault != nil:
		s.recording.SetStatus(codes.Error, "not sent: "+fault.Error())
	case a.StatusCode < 200 || a.StatusCode > 299:
		s.recording.SetStatus(codes.Error, a.Error)
	}
	if a.StatusCode != 0 {
		s.recording.SetAttributes(attribute.Int("http.response.status_code", a.StatusCode))
	}
	s.recording.End()
}
