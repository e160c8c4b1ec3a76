package broker

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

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

// FollowInbox hands over what is in the inbox and what arrives, in order, until ctx ends or
// handle fails. Whatever handle has taken is removed.
func (b *Broker) FollowInbox(ctx context.Context, handle func([]Arrival) error) error {
	return b.follow(ctx, Inbox, 1, followBatch, func(msgs []delivered) error {
		arrivals := make([]Arrival, len(msgs))
		for i, m := range msgs {
			arrivals[i] = Arrival{Position: m.Seq, At: m.Time.UTC(), Subject: m.Subject, Header: m.header, Body: m.Data}
		}
		if err := handle(arrivals); err != nil {
			return err
		}
		return retry.Do(ctx, b.cfg.Log, "clear the inbox", func() error {
			return b.purge(ctx, Inbox, "", msgs[len(msgs)-1].Seq+1)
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
func (b *Broker) Reject(ctx context.Context, r Rejection) error {
	head, err := model.Marshal(r)
	if room := int(b.conn().MaxPayload()) - len(head) - 256; err == nil && room > 0 && len(r.Body) > room {
		r.Body, r.Cut = r.Body[:room], true
		head, err = model.Marshal(r)
	}
	if err != nil {
		return err
	}
	return b.appendInOrder(ctx, Rejected, []outgoing{{
		subject: rejectedSubject, id: strconv.FormatUint(r.Position, 10), head: append(head, '\n'), body: r.Body,
	}})
}

// Rejection reads the rejection at a position of its stream, or returns ErrNotFound.
func (b *Broker) Rejection(ctx context.Context, position uint64) (Rejection, error) {
	m, err := b.get(ctx, Rejected, apiRequest{Seq: position})
	if err != nil {
		return Rejection{}, err
	}
	return decodeRejection(m)
}

func decodeRejection(m stored) (Rejection, error) {
	head, body, _ := strings.Cut(string(m.Data), "\n")
	r, err := model.Unmarshal[Rejection]([]byte(head))
	r.Position, r.Body = m.Seq, []byte(body)
	return r, err
}
