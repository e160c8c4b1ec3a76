package svix

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"go.opentelemetry.io/otel/propagation"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// automaticKey starts the idempotency key that an SDK makes up for its own retries.
const automaticKey = "auto_"

// maxMessageBody leaves room for a raw payload's escapes. The event's own limit is applied later.
func maxMessageBody(svc *service.Service) int { return 2*svc.Limits().MaxBytes + 64<<10 }

type messageIn struct {
	EventType   string          `json:"eventType"`
	EventID     *string         `json:"eventId"`
	Payload     json.RawMessage `json:"payload"`
	Channels    []string        `json:"channels"`
	Tags        []string        `json:"tags"`
	Application *applicationIn  `json:"application"`
	DeliverAt   *string         `json:"deliverAt"`
	Params      struct {
		RawPayload *string           `json:"rawPayload"`
		Headers    map[string]string `json:"headers"`
	} `json:"transformationsParams"`
}

func (in messageIn) input() (service.MessageInput, error) {
	out := service.MessageInput{EventType: in.EventType, EventID: in.EventID, Channels: in.Channels, Tags: in.Tags}
	switch {
	case in.EventType == "":
		return out, invalid("eventType", "is required")
	case in.DeliverAt != nil:
		return out, invalid("deliverAt", "is not supported").WithHint("send the message when it is due")
	case in.Params.RawPayload != nil:
		out.Payload = []byte(*in.Params.RawPayload)
	case !isObject(in.Payload):
		return out, invalid("payload", "is required, and must be a JSON object").WithHint("send anything else as transformationsParams.rawPayload")
	default:
		out.Payload = in.Payload
		out.ContentType = "application/json"
	}
	for name, value := range in.Params.Headers {
		if !strings.EqualFold(name, "Content-Type") {
			return out, invalid(service.MemberPath("transformationsParams.headers", name), "is not supported").
				WithHint("a message can set only its content-type, so set other headers on the endpoint")
		}
		out.ContentType = value
	}
	return out, nil
}

// postMessage serves the busiest route.
func (s *Server) postMessage(w http.ResponseWriter, r *http.Request) (answer response, err error) {
	by, err := web.Authenticate(r, s.service.Auth)
	if err != nil {
		return answer, err
	}
	body, held, err := s.bodies.Events.Read(w, r, int64(maxMessageBody(s.service)), "send a reference to the data instead")
	defer s.bodies.Events.Release(held)
	if err != nil {
		return answer, err
	}
	c := call{Context: r.Context(), r: r, by: by, body: body}
	publisher, err := s.openIntake(c)
	if err != nil {
		return answer, err
	}
	err = publisher.InTurn(c, len(body), false, func() (err error) {
		answer, err = s.acceptMessage(c, w.Header(), publisher)
		return err
	})
	return answer, err
}

// openIntake creates the application first, if it is unknown and the message describes it.
func (s *Server) openIntake(c call) (service.AppPublisher, error) {
	publisher, unknown := s.apps.Publisher(c, c.by, c.path("app"))
	if unknown == nil || !service.IsKind(unknown, service.NotFound) {
		return publisher, unknown
	}
	in, err := decode[messageIn](c.body)
	if err == nil && in.Application == nil {
		return publisher, unknown
	}
	if err == nil {
		_, err = in.input()
	}
	if err == nil {
		err = s.createNamed(c, *in.Application)
	}
	if err != nil {
		return publisher, err
	}
	return s.apps.Publisher(c, c.by, c.path("app"))
}

func (s *Server) acceptMessage(c call, header http.Header, publisher service.AppPublisher) (response, error) {
	q := queryOf(c.r.URL)
	withContent := q.withContent()
	if q.err != nil {
		return response{}, q.err
	}
	in, err := decode[messageIn](c.body)
	if err != nil {
		return response{}, err
	}
	message, err := in.input()
	if err != nil {
		return response{}, err
	}
	message.RequestKey = web.IdempotencyKey(c.r)
	message.Traceparent = traceparentOf(c.r)
	// An SDK's own retries come within a second, so the stream's dedupe window serves them at no cost.
	if message.RequestKey == "" || strings.HasPrefix(message.RequestKey, automaticKey) {
		sent, err := publisher.Send(c, message)
		return respondMessage(http.StatusAccepted, sent, withContent, err)
	}

	var payload []byte
	once := service.Idempotent{Key: message.RequestKey, Route: c.r.URL.RequestURI(), Harmless: true}
	sent, replayed, err := service.Once(c, s.service, c.by, once, func(ctx context.Context) (service.Message, error) {
		sent, err := publisher.Send(ctx, message)
		// A payload that was stored with the key could not be erased.
		payload = sent.Payload
		sent.Payload = nil
		return sent, err
	})
	sent.Payload = payload
	if replayed && err == nil {
		web.MarkReplayed(header)
		sent, err = publisher.Recall(c, sent)
	}
	return respondMessage(http.StatusAccepted, sent, withContent, err)
}

// traceparentOf returns the request's traceparent, or "" if it is malformed, as W3C Trace Context asks.
func traceparentOf(r *http.Request) string {
	if r.Header.Get("Traceparent") == "" {
		return ""
	}
	out := propagation.MapCarrier{}
	format := propagation.TraceContext{}
	format.Inject(format.Extract(context.Background(), propagation.HeaderCarrier(r.Header)), out)
	return out["traceparent"]
}
