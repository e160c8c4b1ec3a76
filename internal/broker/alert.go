package broker

import (
	"context"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Raise stores alerts for the router to turn into events.
func (in Inbox) Raise(ctx context.Context, alerts ...model.Alert) error {
	// A relay's batch would not do: it is named in its reply subjects, which an import replaces.
	for _, a := range alerts {
		if err := in.raise(ctx, alertSubject, []model.Alert{a}); err != nil {
			return err
		}
	}
	return nil
}

// RaiseFrom is Raise for a hub, and for the alerts of one region.
func (in Inbox) RaiseFrom(ctx context.Context, region string, alerts ...model.Alert) error {
	return in.raise(ctx, regionSubject(region, "alerts"), alerts)
}

func (in Inbox) raise(ctx context.Context, subject string, alerts []model.Alert) error {
	msgs := make([]stream.Outgoing, len(alerts))
	for i, a := range alerts {
		body, err := model.Marshal(a)
		if err != nil {
			return fmt.Errorf("encode alert %s: %w", a.Type, err)
		}
		msgs[i] = stream.Outgoing{Subject: subject, Body: body}
	}
	return in.conn.Stream(InboxStream).Append(ctx, msgs...)
}
