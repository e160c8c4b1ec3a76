package service

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	tagsAttribute = "tags"
	// requestAttribute holds a digest of the RequestKey of a message that has an eventId.
	requestAttribute = "requestkey"
	// eventIDLife is how long an eventId stays taken.
	eventIDLife = 24 * time.Hour
)

// MessageInput is a message to send.
type MessageInput struct {
	EventType string
	// EventID is the caller's own name for the message. It may be nil.
	EventID *string
	// Payload is the body that subscribers get. Without a ContentType it is declared to be JSON,
	// and is not checked.
	Payload     []byte
	ContentType string
	Channels    []string
	Tags        []string
	// RequestKey makes a repeat of the request return the first message, within the dedupe window.
	RequestKey  string
	Traceparent string
}

// AppPublisher accepts messages for one application.
type AppPublisher struct {
	Publisher
	history History
}

// Publisher opens an application's intake for an admin, or for a publisher's token that reaches it.
func (a *Applications) Publisher(ctx context.Context, p Principal, idOrUID string) (AppPublisher, error) {
	// On a cluster find costs a round trip, so it is left for an application that is not in memory.
	app, err := a.lookUp(idOrUID)
	if err != nil || p.Tenant != "" && p.Tenant != app.Tenant {
		app, err = a.find(ctx, p, idOrUID)
	}
	if err != nil {
		return AppPublisher{}, err
	}
	publisher, err := a.s.Publisher(p, app.Tenant)
	return AppPublisher{Publisher: publisher, history: Tenant{s: a.s, name: app.Tenant}.History()}, err
}

// Send stores a message. If its eventId is taken, the error is a Conflict.
func (p AppPublisher) Send(ctx context.Context, in MessageInput) (Message, error) {
	err := firstError(checkName("eventType", in.EventType), checkLabels("channels", in.Channels, maxChannels),
		checkLabels("tags", in.Tags, maxTags), CheckIdempotencyKey(in.RequestKey))
	switch {
	case err != nil:
		return Message{}, err
	case in.Channels != nil && len(in.Channels) == 0:
		return Message{}, emptyList("channels")
	case in.EventID != nil:
		return p.sendNamed(ctx, in)
	case in.RequestKey == "":
		message, _, err := p.send(ctx, model.SvixUnnamedSource, model.NewID(""), in)
		return message, err
	}
	message, duplicate, err := p.send(ctx, model.SvixKeyedSource, digestOf(in.RequestKey), in)
	if err != nil || !duplicate {
		return message, err
	}
	return p.Recall(ctx, message)
}

func digestOf(key string) string {
	if key == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:16])
}

// sendNamed sends a message that has an eventId. The stream refuses a repeat within the dedupe
// window, and the history knows of older ones.
func (p AppPublisher) sendNamed(ctx context.Context, in MessageInput) (Message, error) {
	if err := checkOwnName("eventId", *in.EventID, messagePrefix); err != nil {
		return Message{}, err
	}
	earlier, err := p.history.index.Events(ctx, history.EventQuery{
		Tenant: p.tenant, ID: envelope.WebhookID(p.tenant, model.SvixSource, *in.EventID), Since: time.Now().Add(-eventIDLife), Limit: 1,
	})
	var first Message
	// While the index is being rebuilt, messages are still taken.
	if err == nil && len(earlier.Items) > 0 {
		first = messageOf(earlier.Items[0])
	} else {
		var duplicate bool
		first, duplicate, err = p.send(ctx, model.SvixSource, *in.EventID, in)
		if err != nil || !duplicate {
			return first, err
		}
	}
	if in.RequestKey != "" {
		first, err = p.Recall(ctx, first)
		if err != nil || first.request == digestOf(in.RequestKey) {
			return first, err
		}
	}
	return Message{}, Errorf(Conflict, "eventId", "another message of the application has that eventId").WithHint("it has been accepted already")
}

func (p AppPublisher) send(ctx context.Context, source, id string, in MessageInput) (_ Message, duplicate bool, _ error) {
	now := time.Now().UTC().Truncate(time.Microsecond)
	var request string
	if source == model.SvixSource {
		request = digestOf(in.RequestKey)
	}
	event, err := p.limits.Build([]envelope.Attribute{
		{Name: "id", Value: id},
		{Name: "source", Value: source},
		{Name: "type", Value: in.EventType},
		{Name: "time", Value: now.Format(time.RFC3339Nano)},
		{Name: "datacontenttype", Value: in.ContentType},
		{Name: channelsAttribute, Value: strings.Join(in.Channels, ",")},
		{Name: tagsAttribute, Value: strings.Join(in.Tags, ",")},
		{Name: requestAttribute, Value: request},
	}, in.Payload)
	if err != nil {
		return Message{}, false, err
	}
	stored, err := p.store(ctx, event, in.Traceparent)
	if err != nil {
		return Message{}, false, err
	}
	p.intake.accepted(event, stored)
	return Message{
		ID: stored.WebhookID, EventID: eventIDOf(source, id), EventType: in.EventType, Timestamp: now,
		Channels: in.Channels, Tags: in.Tags, Payload: event.Data(), IsJSON: event.DataIsJSON(), Seq: stored.Seq,
	}, stored.Duplicate, nil
}

// Recall returns a message that Send has returned, with its content as it was stored.
func (p AppPublisher) Recall(ctx context.Context, m Message) (Message, error) {
	m.Payload = nil
	m.request = ""
	return m, p.history.loadContent(ctx, &m)
}

// SendExample sends one of an event type's examples to one endpoint, whatever that subscribes to.
func (a App) SendExample(ctx context.Context, endpoint, eventType string, index int) (Message, error) {
	s := a.tenant.s
	ep, err := a.tenant.Endpoints().findEditable(ctx, endpoint)
	if err != nil {
		return Message{}, err
	}
	if ep.Muted {
		return Message{}, conflict("the endpoint is disabled").WithHint("enable it first")
	}
	payload, err := AppCatalogue{s: s}.example(ctx, eventType, index)
	if err != nil {
		return Message{}, err
	}
	// A tenant's token may do this, although it may not publish, because the payload is the operator's.
	p := AppPublisher{Publisher: Publisher{intake: s.intake, limits: s.cfg.Limits, tenant: a.Tenant}}
	message, _, err := p.send(ctx, model.SvixExampleSource+ep.ID, model.NewID(""),
		MessageInput{EventType: eventType, Payload: payload, ContentType: "application/json"})
	return message, err
}
