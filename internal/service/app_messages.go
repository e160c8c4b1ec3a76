package service

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const messagePrefix = "msg_"

// Message is an event as the Svix API shows it. Its ID is the event's webhook id.
type Message struct {
	ID, EventID string
	EventType   string
	Timestamp   time.Time
	Seq         uint64

	// The fields below are the message's content. They are empty if it has Expired.
	Channels, Tags []string
	Payload        []byte
	IsJSON         bool
	Expired        bool

	request   string
	endpoints []string
	loaded    bool
}

// eventIDOf returns an event's id if its producer chose it.
func eventIDOf(source, id string) string {
	if source != model.SvixSource && strings.HasPrefix(source, model.SvixSource) {
		return ""
	}
	return id
}

func messageOf(e history.Event) Message {
	return Message{ID: e.WebhookID, EventID: eventIDOf(e.Source, e.ID), EventType: e.Type, Timestamp: e.At.UTC(), Seq: e.Seq, endpoints: e.Endpoints}
}

// loadContent reads a message's content, unless that has been done.
func (h History) loadContent(ctx context.Context, m *Message) error {
	if m.loaded {
		return nil
	}
	m.loaded = true
	stored, err := h.stored(ctx, m.Seq, m.endpoints)
	if errors.Is(err, stream.ErrNotFound) {
		m.Expired = true
		return nil
	}
	if err != nil {
		return err
	}
	event, err := stored.Envelope()
	if err != nil {
		return err
	}
	m.EventType = stored.Type
	m.EventID = eventIDOf(stored.Source, stored.ID)
	m.Payload = event.Data()
	m.IsJSON = event.DataIsJSON()
	m.Channels = splitLabels(event.Attribute(channelsAttribute))
	m.Tags = splitLabels(event.Attribute(tagsAttribute))
	m.request = event.Attribute(requestAttribute)
	// The sender was told this time, which is a moment before the stream's.
	if sent, err := time.Parse(time.RFC3339Nano, event.Attribute("time")); err == nil && strings.HasPrefix(stored.Source, model.SvixSource) {
		m.Timestamp = sent
	}
	return nil
}

// MessageFilter selects messages. An empty field selects all.
type MessageFilter struct {
	EventTypes   []string
	Channel, Tag string
}

func (f MessageFilter) takes(ctx context.Context, h History, m *Message) (bool, error) {
	if len(f.EventTypes) > 0 && !slices.Contains(f.EventTypes, m.EventType) {
		return false, nil
	}
	if f.Channel == "" && f.Tag == "" {
		return true, nil
	}
	err := h.loadContent(ctx, m)
	return (f.Channel == "" || slices.Contains(m.Channels, f.Channel)) && (f.Tag == "" || slices.Contains(m.Tags, f.Tag)), err
}

// takesSent is takes for a list that is bounded by when its messages were sent.
func (f MessageFilter) takesSent(ctx context.Context, h History, m *Message, w Window) (bool, error) {
	if m.Timestamp.Sub(w.After) < acceptanceDelay || w.Before.Sub(m.Timestamp).Abs() < acceptanceDelay {
		if err := h.loadContent(ctx, m); err != nil {
			return false, err
		}
	}
	if !w.holds(m.Timestamp) {
		return false, nil
	}
	return f.takes(ctx, h, m)
}

// AppMessages reads an application's messages. Wherever an operation takes a message's id, it takes
// its eventId too.
type AppMessages struct {
	history History
	replays Replays
	by      Principal
}

// Messages reads the application's messages.
func (a App) Messages() AppMessages {
	return AppMessages{history: a.tenant.History(), replays: a.tenant.Replays(), by: a.tenant.by}
}

// findMessage returns a message without its content.
func (h History) findMessage(ctx context.Context, id string) (Message, error) {
	for attempt := range 2 {
		if attempt > 0 {
			h.freshen(ctx)
		}
		found, err := h.index.Events(ctx, history.EventQuery{Tenant: h.tenant, ID: id, Limit: 1})
		if err != nil {
			return Message{}, err
		}
		if len(found.Items) > 0 {
			return messageOf(found.Items[0]), nil
		}
	}
	return Message{}, notFound("message", id)
}

// Get reads a message.
func (a AppMessages) Get(ctx context.Context, id string) (Message, error) {
	m, err := a.history.findMessage(ctx, id)
	if err != nil {
		return m, err
	}
	err = a.history.loadContent(ctx, &m)
	return m, err
}

// messageMark returns the place of the message that a window's iterator names.
func (h History) messageMark(ctx context.Context, w Window) (uint64, error) {
	if w.Iterator == "" {
		h.freshen(ctx)
		return 0, nil
	}
	m, err := h.findMessage(ctx, w.Iterator)
	if IsKind(err, NotFound) {
		return 0, badIterator()
	}
	return m.Seq, err
}

// List lists messages, newest first.
func (a AppMessages) List(ctx context.Context, f MessageFilter, w Window) (Slice[Message], error) {
	h := a.history
	mark, err := h.messageMark(ctx, w)
	if err != nil {
		return Slice[Message]{}, err
	}
	q := history.EventQuery{Tenant: h.tenant, Since: w.since(), Until: w.until(), Limit: scanPage}
	if len(f.EventTypes) == 1 {
		q.Type = f.EventTypes[0]
	}
	if mark != 0 && !w.Backward {
		q.Cursor = history.EventsBelow(mark)
	}
	page := newPager[Message](w, mark)
	for {
		events, err := h.index.Events(ctx, q)
		if err != nil {
			return Slice[Message]{}, err
		}
		for _, e := range events.Items {
			m := messageOf(e)
			if err := page.offer(m.Seq, m.ID, &m, func() (bool, error) { return f.takesSent(ctx, h, &m, w) }); err != nil {
				return Slice[Message]{}, err
			}
		}
		if page.finished || events.Next == "" {
			break
		}
		q.Cursor = events.Next
	}
	list := page.slice()
	list.Items, err = gather(ctx, list.Items, func(ctx context.Context, m Message) (Message, error) {
		err := h.loadContent(ctx, &m)
		return m, err
	})
	return list, err
}

// Erase removes a message's content, and gives up its deliveries that wait. A request that is under
// way is not stopped. The application's own token may not erase.
func (a AppMessages) Erase(ctx context.Context, id string) error {
	if err := a.by.mayManageTenants(); err != nil {
		return err
	}
	h := a.history
	m, err := h.findMessage(ctx, id)
	if err != nil {
		return err
	}
	h.freshen(ctx)
	for _, endpoint := range m.endpoints {
		if err := a.eraseCopy(ctx, m.Seq, endpoint); err != nil {
			return err
		}
	}
	return a.replays.endpoints.audit(ctx, "event.erased", id, "", h.events.Erase(ctx, m.Seq))
}

// eraseCopy removes the copy of an event that is in an endpoint's queue or dead letters.
func (a AppMessages) eraseCopy(ctx context.Context, seq uint64, endpoint string) error {
	h := a.history
	d, err := h.index.Delivery(ctx, seq, endpoint)
	if err != nil {
		return err
	}
	if d.Status == model.StatusPending || d.Status == model.StatusRetrying {
		// A conflict means that the delivery has just ended, or is being sent.
		if err := a.replays.discardOne(ctx, endpoint, seq); err != nil && !IsKind(err, Conflict) && !IsKind(err, NotFound) {
			return err
		}
	}
	letter, err := h.dead.Get(ctx, model.Queue{Endpoint: endpoint}, seq)
	if errors.Is(err, stream.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return h.dead.Remove(ctx, letter.Position)
}
