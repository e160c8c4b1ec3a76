package svix

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// The statuses of a message at an endpoint, and of an attempt. They index statuses.
const (
	statusSuccess = iota
	statusPending
	statusFail
	statusSending
	statusCanceled
	anyStatus = -1
)

var statuses = []struct {
	native model.Status
	text   string
}{
	statusSuccess:  {model.StatusDelivered, "success"},
	statusPending:  {model.StatusPending, "pending"},
	statusFail:     {model.StatusDead, "fail"},
	statusSending:  {model.StatusRetrying, "sending"},
	statusCanceled: {model.StatusCancelled, "canceled"},
}

type statusOut struct {
	Status      int       `json:"status"`
	StatusText  string    `json:"statusText,omitempty"`
	NextAttempt time.Time `json:"nextAttempt,omitzero"`
}

func (d dialect) status(p service.Progress) statusOut {
	out := statusOut{NextAttempt: p.NextAttempt}
	for number, status := range statuses {
		if status.native == p.Status {
			out.Status = number
		}
	}
	if !d.strict {
		out.StatusText = statuses[out.Status].text
	} else if out.Status == statusCanceled {
		out.Status = statusFail
	}
	return out
}

func (q *query) status() int { return q.number("status", anyStatus, statusSuccess, statusCanceled) }

type attemptOut struct {
	ID                 string    `json:"id"`
	MessageID          string    `json:"msgId"`
	EndpointID         string    `json:"endpointId"`
	URL                string    `json:"url"`
	Response           string    `json:"response"`
	ResponseStatusCode int       `json:"responseStatusCode"`
	ResponseDurationMS int64     `json:"responseDurationMs"`
	Timestamp          time.Time `json:"timestamp"`
	TriggerType        int       `json:"triggerType"`
	statusOut
}

func attemptStatus(a service.AppAttempt) int {
	if a.Succeeded {
		return statusSuccess
	}
	return statusFail
}

func (d dialect) attempt(a service.AppAttempt) attemptOut {
	out := attemptOut{
		ID: a.ID, MessageID: a.MessageID, EndpointID: a.EndpointID, URL: a.URL, Response: a.Response, ResponseStatusCode: a.StatusCode,
		ResponseDurationMS: a.Duration.Milliseconds(), Timestamp: a.At, statusOut: d.status(service.Progress{Status: statuses[attemptStatus(a)].native}),
	}
	if a.Manual {
		out.TriggerType = 1
	}
	return out
}

func (q *query) attemptFilter() service.AttemptFilter {
	const anyClass = -1
	status := q.status()
	class := q.number("status_code_class", anyClass, 0, 500)
	if class != anyClass && class%100 != 0 {
		q.refuse("status_code_class", "0, 100, 200, 300, 400 or 500")
	}
	return service.AttemptFilter{MessageFilter: q.messageFilter(), Takes: func(a service.AppAttempt) bool {
		return (status == anyStatus || status == attemptStatus(a)) && (class == anyClass || class/100 == a.StatusCode/100)
	}}
}

func (s *Server) routeAttempts() {
	s.handleApp("GET "+appPath+"/attempt/msg/{msg}", listAttempts)
	s.handleApp("GET "+appPath+"/attempt/endpoint/{endpoint}", listAttempts)
	s.handleApp("GET "+messagePath+"/attempt", listAttempts)
	s.handleApp("GET "+messagePath+"/endpoint/{endpoint}/attempt", listAttempts)
	s.handleApp("GET "+messagePath+"/attempt/{attempt}", func(c call, app service.App) (response, error) {
		attempt, err := app.Deliveries().Attempt(c, c.path("msg"), c.path("attempt"))
		return respond(http.StatusOK, c.dialect.attempt(attempt), err)
	})
	s.handleApp("GET "+messagePath+"/endpoint", listDestinations)
	s.handleApp("GET "+endpointPath+"/msg", listSentMessages)
	s.handleApp("GET "+endpointPath+"/stats", countDeliveries)
	s.handleApp("POST "+endpointPath+"/recover", recoverEndpoint)
	s.handleApp("POST "+messagePath+"/endpoint/{endpoint}/resend", func(c call, app service.App) (response, error) {
		return respond(http.StatusAccepted, struct{}{}, app.Deliveries().Resend(c, c.path("msg"), c.path("endpoint")))
	})
}

// listAttempts serves the lists whose path names a message, an endpoint, or both.
func listAttempts(c call, app service.App) (response, error) {
	q := queryOf(c.r.URL)
	w := q.window()
	filter := q.attemptFilter()
	if q.err != nil {
		return response{}, q.err
	}
	endpoint := cmp.Or(c.path("endpoint"), q.text("endpoint_id"))
	var part service.Slice[service.AppAttempt]
	var err error
	if message := c.path("msg"); message != "" {
		part, err = app.Deliveries().AttemptsOfMessage(c, message, endpoint, filter, w)
	} else {
		part, err = app.Deliveries().AttemptsAtEndpoint(c, endpoint, filter, w)
	}
	return respond(http.StatusOK, listOf(part, func(a service.AppAttempt) string { return a.ID }, c.dialect.attempt), err)
}

type destinationOut struct {
	endpointOut
	statusOut
}

func listDestinations(c call, app service.App) (response, error) {
	q := queryOf(c.r.URL)
	w := q.window()
	if q.err != nil {
		return response{}, q.err
	}
	all, err := app.Deliveries().Destinations(c, c.path("msg"))
	id := func(d service.Destination) string { return d.ID }
	view := func(d service.Destination) destinationOut {
		out := destinationOut{c.dialect.endpoint(d.AppEndpoint), c.dialect.status(d.Progress)}
		out.Metadata = nil // Svix leaves it out here
		return out
	}
	return respond(http.StatusOK, listOf(cut(all, id, true, w), id, view), err)
}

type sentMessageOut struct {
	messageOut
	statusOut
}

func listSentMessages(c call, app service.App) (response, error) {
	q := queryOf(c.r.URL)
	w := q.window()
	withContent := q.withContent()
	var wanted []model.Status
	if status := q.status(); status != anyStatus {
		wanted = append(wanted, statuses[status].native)
	}
	if q.err != nil {
		return response{}, q.err
	}
	if c.dialect.strict && slices.Contains(wanted, model.StatusDead) {
		wanted = append(wanted, model.StatusCancelled)
	}
	part, err := app.Deliveries().Messages(c, c.path("endpoint"), wanted, q.messageFilter(), w)
	view := func(m service.SentMessage) sentMessageOut {
		return sentMessageOut{messageOf(m.Message, withContent), c.dialect.status(m.Progress)}
	}
	return respond(http.StatusOK, listOf(part, func(m service.SentMessage) string { return m.ID }, view), err)
}

type statsOut struct {
	Success  int  `json:"success"`
	Pending  int  `json:"pending"`
	Sending  int  `json:"sending"`
	Fail     int  `json:"fail"`
	Canceled *int `json:"canceled,omitempty"`
}

func countDeliveries(c call, app service.App) (response, error) {
	q := queryOf(c.r.URL)
	since := q.time("since")
	until := q.time("until")
	if q.err != nil {
		return response{}, q.err
	}
	counts, err := app.Deliveries().Count(c, c.path("endpoint"), since, until)
	out := statsOut{Success: counts[model.StatusDelivered], Pending: counts[model.StatusPending], Sending: counts[model.StatusRetrying], Fail: counts[model.StatusDead]}
	if c.dialect.strict {
		out.Fail += counts[model.StatusCancelled]
	} else {
		out.Canceled = new(counts[model.StatusCancelled])
	}
	return respond(http.StatusOK, out, err)
}

type recoverIn struct {
	Since string `json:"since"`
	Until string `json:"until"`
}

type recoverOut struct {
	ID        string    `json:"id"`
	Status    string    `json:"status"`
	Task      string    `json:"task"`
	UpdatedAt time.Time `json:"updatedAt,omitzero"`
}

func recoverEndpoint(c call, app service.App) (response, error) {
	in, err := decode[recoverIn](c.body)
	if err != nil {
		return response{}, err
	}
	since, ok := parseTime(in.Since)
	if !ok {
		return response{}, invalid("since", "is required, and must be %s", wantTime)
	}
	until, ok := parseTime(in.Until)
	if !ok && in.Until != "" {
		return response{}, invalid("until", "is not %s", wantTime)
	}
	replay, err := app.Deliveries().Recover(c, c.path("endpoint"), since, until)
	_, id, _ := strings.Cut(replay.ID, "_")
	out := recoverOut{ID: "qtask_" + id, Status: "running", Task: "endpoint.recover"}
	if !c.dialect.strict {
		out.UpdatedAt = replay.CreatedAt
	}
	return respond(http.StatusAccepted, out, err)
}
