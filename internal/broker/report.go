package broker

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	maxReports     = 1000
	maxReportBytes = 128 << 10
)

// Reports holds what the relays say of their outboxes.
type Reports struct{ table stream.Table }

// ReportOutbox stores a report in place of that relay's last one for the outbox.
func (rs Reports) ReportOutbox(ctx context.Context, r model.OutboxReport) error {
	r.At = time.Now().UTC()
	body, err := model.Marshal(r)
	if err != nil {
		return err
	}
	key := sha256.Sum256([]byte(r.Relay + "\x00" + r.Outbox))
	return rs.table.Put(ctx, stream.Put{Key: "outbox." + hex.EncodeToString(key[:12]), TTL: "30s", Value: body})
}

// OutboxReports returns the reports that have not lapsed.
func (rs Reports) OutboxReports(ctx context.Context) ([]model.OutboxReport, error) {
	entries, err := rs.table.List(ctx, "outbox.*")
	if err != nil {
		return nil, err
	}
	var reports []model.OutboxReport
	for _, e := range entries {
		// A relay writes here, and must not be able to break the status.
		if r, err := model.Unmarshal[model.OutboxReport](e.Value); err == nil && len(e.Value) <= maxReportBytes && len(reports) < maxReports {
			reports = append(reports, r)
		}
	}
	return reports, nil
}
