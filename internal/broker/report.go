package broker

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// OutboxReport is what one relay says of one outbox. It lapses half a minute after it is written.
type OutboxReport struct {
	// Outbox names the database and table, without a password.
	Outbox string `json:"outbox"`
	// Relay tells the relays of one outbox apart.
	Relay string `json:"relay"`
	Mode  string `json:"mode"`
	// Active is false for a relay that stands by.
	Active   bool          `json:"active"`
	Waiting  int64         `json:"waiting"`
	Oldest   time.Duration `json:"oldest"`
	Rejected int64         `json:"rejected"`
	// SlotLag is the bytes of log that the replication slot holds back.
	SlotLag int64     `json:"slot_lag,omitempty"`
	Error   string    `json:"error,omitempty"`
	At      time.Time `json:"at"`
}

// ReportOutbox stores a report in place of that relay's last one for the outbox.
func (b *Broker) ReportOutbox(ctx context.Context, r OutboxReport) error {
	r.At = time.Now().UTC()
	body, err := Marshal(r)
	if err != nil {
		return err
	}
	key := sha256.Sum256([]byte(r.Relay + "\x00" + r.Outbox))
	t := b.hubTable()
	return b.appendInOrder(ctx, t.stream, []outgoing{{subject: t.prefix + "outbox." + hex.EncodeToString(key[:12]), ttl: "30s", body: body}})
}

// OutboxReports returns the reports that have not lapsed.
func (b *Broker) OutboxReports(ctx context.Context) ([]OutboxReport, error) {
	entries, err := b.hubTable().list(ctx, "outbox.*")
	if err != nil {
		return nil, err
	}
	reports := make([]OutboxReport, len(entries))
	for i, e := range entries {
		if reports[i], err = Unmarshal[OutboxReport](e.Value); err != nil {
			return nil, err
		}
	}
	return reports, nil
}
