package svix

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/service"
)

const messagePath = appPath + "/msg/{msg}"

type messageOut struct {
	ID        string          `json:"id"`
	EventID   string          `json:"eventId,omitempty"`
	EventType string          `json:"eventType"`
	Channels  []string        `json:"channels,omitempty"`
	Tags      []string        `json:"tags,omitempty"`
	Timestamp time.Time       `json:"timestamp"`
	Payload   json.RawMessage `json:"payload,omitempty"`
}

// rawPayload stands for a body that is not a JSON object, since the SDKs take nothing else.
type rawPayload struct {
	Raw string `json:"raw"`
}

func payloadOf(m service.Message, withContent bool) json.RawMessage {
	switch {
	case !withContent:
		return json.RawMessage(`{}`)
	case m.Expired:
		return json.RawMessage(`{"expired":true}`)
	case m.IsJSON && isObject(m.Payload):
		return m.Payload
	}
	encoded, _ := json.Marshal(rawPayload{Raw: string(m.Payload)}) // a string always encodes
	return encoded
}

func isObject(value []byte) bool { return bytes.HasPrefix(bytes.TrimSpace(value), []byte("{")) }

func messageOf(m service.Message, withContent bool) messageOut {
	return messageOut{ID: m.ID, EventID: m.EventID, EventType: m.EventType, Channels: m.Channels, Tags: m.Tags,
		Timestamp: m.Timestamp, Payload: payloadOf(m, withContent)}
}

// respondMessage adds the payload by hand, because encoding/json would parse it once more.
func respondMessage(status int, m service.Message, withContent bool, err error) (response, error) {
	out := messageOf(m, withContent)
	payload := out.Payload
	out.Payload = nil
	answer, err := respond(status, out, err)
	if err != nil {
		return answer, err
	}
	answer.Body = slices.Concat(bytes.TrimSuffix(answer.Body, []byte("}")), []byte(`,"payload":`), payload, []byte("}"))
	return answer, nil
}

func (q *query) withContent() bool { return q.flag("with_content", true) }

func (q *query) messageFilter() service.MessageFilter {
	return service.MessageFilter{EventTypes: q.list("event_types"), Channel: q.text("channel"), Tag: q.text("tag")}
}

type exampleIn struct {
	EventType    string `json:"eventType"`
	ExampleIndex int    `json:"exampleIndex"`
}

func (s *Server) routeMessages() {
	s.route("POST "+appPath+"/msg", s.postMessage)
	s.handleApp("GET "+appPath+"/msg", listMessages)
	s.handleApp("GET "+messagePath, func(c call, app service.App) (response, error) {
		q := queryOf(c.r.URL)
		withContent := q.withContent()
		m, err := app.Messages().Get(c, c.path("msg"))
		return respondMessage(http.StatusOK, m, withContent, cmp.Or(q.err, err))
	})
	s.handleApp("DELETE "+messagePath+"/content", func(c call, app service.App) (response, error) {
		return noContent, app.Messages().Erase(c, c.path("msg"))
	})
	s.handleApp("POST "+endpointPath+"/send-example", func(c call, app service.App) (response, error) {
		in, err := decode[exampleIn](c.body)
		if err != nil {
			return response{}, err
		}
		if in.EventType == "" {
			return response{}, invalid("eventType", "is required")
		}
		m, err := app.SendExample(c, c.path("endpoint"), in.EventType, in.ExampleIndex)
		return respondMessage(http.StatusOK, m, true, err)
	})
}

func listMessages(c call, app service.App) (response, error) {
	q := queryOf(c.r.URL)
	w := q.window()
	withContent := q.withContent()
	if q.err != nil {
		return response{}, q.err
	}
	part, err := app.Messages().List(c, q.messageFilter(), w)
	id := func(m service.Message) string { return m.ID }
	view := func(m service.Message) messageOut { return messageOf(m, withContent) }
	return respond(http.StatusOK, listOf(part, id, view), err)
}
