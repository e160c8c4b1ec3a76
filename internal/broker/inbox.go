package broker

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Inbox holds the alerts and the events that arrive over NATS, and those that were rejected.
type Inbox struct{ conn *stream.Conn }

// Arrival is a message in the inbox: an alert, or what a service published as an event.
type Arrival struct {
	Position uint64              `json:"-"`
	At       time.Time           `json:"at"`
	Subject  string              `json:"subject"`
	Header   map[string][]string `json:"header,omitempty"`
	Body     []byte              `json:"-"`
}

// Tenant returns the tenant that an event was published for. For an alert, ok is false.
func (a Arrival) Tenant() (tenant string, ok bool) { return strings.CutPrefix(a.Subject, eventsPrefix) }

// Region returns the region whose edge raised an alert, or "" for any other arrival.
func (a Arrival) Region() string {
	if rest, ok := strings.CutPrefix(a.Subject, regionPrefix); ok {
		region, _, _ := strings.Cut(rest, ".")
		return region
	}
	return ""
}

// Follow hands over what is in the inbox and what arrives, in order, until ctx ends or
// handle fails. Whatever handle has taken is removed.
func (in Inbox) Follow(ctx context.Context, handle func([]Arrival) error) error {
	return in.conn.Stream(InboxStream).Follow(ctx, stream.FollowConfig{}, func(msgs []stream.Message) error {
		arrivals := make([]Arrival, len(msgs))
		for i, m := range msgs {
			arrivals[i] = Arrival{Position: m.Seq, At: m.Time.UTC(), Subject: m.Subject, Header: m.Header, Body: m.Data}
		}
		if err := handle(arrivals); err != nil {
			return err
		}
		return retry.Do(ctx, in.conn.Log(), "clear the inbox", func() error {
			return in.conn.Stream(InboxStream).Purge(ctx, "", msgs[len(msgs)-1].Seq+1)
		})
	})
}

// Rejection is an arrival that was no valid event, and why.
type Rejection struct {
	Arrival
	Reason string `json:"reason"`
	// Cut is set if the body had to be shortened to fit beside the reason.
	Cut bool `json:"cut,omitempty"`
}

// Reject keeps an arrival in the Rejected stream: a line of JSON, and then its body.
func (in Inbox) Reject(ctx context.Context, r Rejection) error {
	head, err := model.Marshal(r)
	if space := in.conn.MaxPayload() - len(head) - 256; err == nil && space > 0 && len(r.Body) > space {
		r.Body, r.Cut = r.Body[:space], true
		head, err = model.Marshal(r)
	}
	if err != nil {
		return err
	}
	return in.conn.Stream(RejectedStream).Append(ctx, stream.Outgoing{
		Subject: rejectedSubject, ID: r.Subject + " " + strconv.FormatUint(r.Position, 10), Head: append(head, '\n'), Body: r.Body,
	})
}

// junkSample is how much of a record that cannot be used is kept.
const junkSample = 4 << 10

// junk describes a stored message that cannot be used.
func junk(m stream.Message, cause error) Rejection {
	body := m.Data[:min(len(m.Data), junkSample)]
	return Rejection{
		Arrival: Arrival{Position: m.Seq, At: m.Time.UTC(), Subject: fmt.Sprintf("%.200s", m.Subject), Body: body},
		Reason:  fmt.Sprintf("%.300s", cause), Cut: len(body) < len(m.Data),
	}
}

// Rejection reads the rejection at a position of its stream, or returns ErrNotFound.
func (in Inbox) Rejection(ctx context.Context, position uint64) (Rejection, error) {
	m, err := in.conn.Stream(RejectedStream).Get(ctx, position)
	if err != nil {
		return Rejection{}, err
	}
	return decodeRejection(m)
}

func decodeRejection(m stream.Message) (Rejection, error) {
	head, body, _ := strings.Cut(string(m.Data), "\n")
	r, err := model.Unmarshal[Rejection]([]byte(head))
	r.Position, r.Body = m.Seq, []byte(body)
	return r, err
}
