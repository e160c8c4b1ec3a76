package broker

import (
	"context"
	"encoding/base64"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// AuditStream records who changed what.
const AuditStream stream.Name = "OUTRIDER_AUDIT"

const (
	auditPrefix = "outrider.audit."
	// auditEntries is how many of a tenant's latest entries are kept.
	auditEntries = 100_000
)

// Audit is the insert-only record of changes.
type Audit struct{ conn *stream.Conn }

func (a Audit) config(keep time.Duration) jetstream.StreamConfig {
	cfg := a.conn.Defaults(AuditStream, auditPrefix+"*")
	cfg.MaxAge = keep
	cfg.MaxMsgsPerSubject = auditEntries
	cfg.AllowDirect = true
	cfg.DenyDelete = true
	cfg.DenyPurge = true
	return cfg
}

func auditSubject(tenant string) string {
	return auditPrefix + "t" + base64.RawURLEncoding.EncodeToString([]byte(tenant))
}

// Record stores an entry.
func (a Audit) Record(ctx context.Context, entry model.AuditEntry) error {
	body, err := model.Marshal(entry)
	if err != nil {
		return err
	}
	return a.conn.Stream(AuditStream).Append(ctx, stream.Outgoing{Subject: auditSubject(entry.Tenant), Body: body})
}

// Before returns up to limit entries below a position (0: the latest), newest first. They are one
// tenant's, or with "" everybody's.
//
// A stream is read only forward, so this reads ever longer stretches back from the position.
func (a Audit) Before(ctx context.Context, tenant string, position uint64, limit int) ([]model.AuditEntry, error) {
	s := a.conn.Stream(AuditStream)
	subject := auditPrefix + "*"
	if tenant != "" {
		subject = auditSubject(tenant)
	}
	span, err := s.Span(ctx)
	if err != nil {
		return nil, err
	}
	if position == 0 || position > span.Last {
		position = span.Last + 1
	}
	var entries []model.AuditEntry
	for length := uint64(limit); len(entries) < limit && position > max(span.First, 1); length *= 4 {
		from := position - min(length, position-1)
		var stretch []stream.Message
		err := s.ScanThrough(ctx, subject, from, position-1, func(msgs []stream.Message) error {
			stretch = append(stretch, msgs...)
			stretch = stretch[max(len(stretch)+len(entries)-limit, 0):]
			return nil
		})
		if err != nil {
			return nil, err
		}
		for _, m := range slices.Backward(stretch) {
			entry, err := model.Unmarshal[model.AuditEntry](m.Data)
			if err != nil {
				return nil, err
			}
			entry.Position = m.Seq
			entries = append(entries, entry)
		}
		position = from
	}
	return entries, nil
}
