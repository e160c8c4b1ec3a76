package relay

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// announce raises an alert for each row. Announcing the same revision of a row again adds none.
func (r *Relay) announce(ctx context.Context, revision int64, rows ...store.Rejection) error {
	alerts := make([]model.Alert, len(rows))
	for i, row := range rows {
		alerts[i] = model.Alert{
			ID:   fmt.Sprintf("outbox-%s-%s-%d", url.PathEscape(clip(row.UID)), row.Number, revision),
			Type: model.AlertOutboxRejected,
			Data: model.AlertData{
				Outbox: r.db.name, Row: row.Number, Reason: row.Reason,
				Tenant: clip(row.Tenant), EventType: clip(row.Type), EventID: clip(cmp.Or(row.EventID, row.UID)),
			},
		}
	}
	if err := r.broker.Inbox.Raise(ctx, alerts...); err != nil {
		return notStored(err)
	}
	r.metrics.rejections.Add(float64(len(rows)))
	r.log.Warn("rejected invalid rows; see `outrider outbox rejected`", "rows", len(rows), "first", rows[0].Number, "reason", rows[0].Reason)
	return nil
}

// clip makes text of any size and encoding fit for an alert or a metric's label.
func clip(text string) string { return strings.ToValidUTF8(text[:min(len(text), 256)], "") }

// retryRequeued relays the rejected rows that have been requeued. It reads them from the table of rejected
// rows. They cannot be inserted into the outbox again, because that may be the user's own table, with
// columns that the relay cannot fill.
func (r *Relay) retryRequeued(ctx context.Context) error {
	for {
		rows, err := r.db.store.Rejected(ctx, store.Filter{Requeued: true, MaxData: r.cfg.Limits.MaxBytes})
		if err != nil || len(rows) == 0 {
			return err
		}
		for i := range rows {
			if err := r.retry(ctx, &rows[i]); err != nil {
				return err
			}
		}
	}
}

func (r *Relay) retry(ctx context.Context, row *store.Rejected) error {
	event, reason, err := r.checkRow(&row.Row)
	if err != nil {
		return err
	}
	if reason == "" {
		err = r.accept(ctx, event)
	} else {
		err = r.announce(ctx, row.Revision, store.Rejection{Row: row.Row, Reason: reason, Number: row.ID})
	}
	if err != nil {
		return err
	}
	return r.db.store.FinishRequeued(ctx, row, reason)
}
