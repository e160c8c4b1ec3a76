package broker

import (
	"context"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// Raise stores alerts for the router to turn into events.
func (b *Broker) Raise(ctx context.Context, alerts ...model.Alert) error {
	return b.raise(ctx, alertSubject, alerts)
}

// RaiseFrom is Raise for an edge, which may publish only in its region's namespace.
func (b *Broker) RaiseFrom(ctx context.Context, region string, alerts ...model.Alert) error {
	return b.raise(ctx, regionSubject(region, "alerts"), alerts)
}

func (b *Broker) raise(ctx context.Context, subject string, alerts []model.Alert) error {
	msgs := make([]outgoing, len(alerts))
	for i, a := range alerts {
		body, err := model.Marshal(a)
		if err != nil {
			return fmt.Errorf("encode alert %s: %w", a.Type, err)
		}
		msgs[i] = outgoing{subject: subject, body: body}
	}
	return b.appendInOrder(ctx, Inbox, msgs)
}
