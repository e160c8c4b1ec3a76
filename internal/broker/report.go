package broker

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// ReportOutbox stores a report in place of that relay's last one for the outbox.
func (b *Broker) ReportOutbox(ctx context.Context, r model.OutboxReport) error {
	r.At = time.Now().UTC()
	body, err := model.Marshal(r)
	if err != nil {
		return err
	}
	key := sha256.Sum256([]byte(r.Relay + "\x00" + r.Outbox))
	t := b.hubTable()
	return b.appendInOrder(ctx, t.stream, []outgoing{{subject: t.prefix + "outbox." + hex.EncodeToString(key[:12]), ttl: "30s", body: body}})
}

// OutboxReports returns the reports that have not lapsed.
func (b *Broker) OutboxReports(ctx context.Context) ([]model.OutboxReport, error) {
	entries, err := b.hubTable().list(ctx, "outbox.*")
	if err != nil {
		return nil, err
	}
	reports := make([]model.OutboxReport, len(entries))
	for i, e := range entries {
		if reports[i], err = model.Unmarshal[model.OutboxReport](e.Value); err != nil {
			return nil, err
		}
	}
	return reports, nil
}
