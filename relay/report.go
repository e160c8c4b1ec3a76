package relay

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

const reportEvery = 2 * time.Second

type metrics struct {
	relayed, duplicates, rejections, failures           prometheus.Counter
	active, healthy, waiting, oldest, rejected, slotLag prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer, outbox string) (*metrics, error) {
	var all []prometheus.Collector
	opts := func(name, help string) prometheus.Opts {
		return prometheus.Opts{Name: "outrider_outbox_" + name, Help: help, ConstLabels: prometheus.Labels{"outbox": clip(outbox)}}
	}
	counter := func(name, help string) prometheus.Counter {
		c := prometheus.NewCounter(prometheus.CounterOpts(opts(name, help)))
		all = append(all, c)
		return c
	}
	gauge := func(name, help string) prometheus.Gauge {
		g := prometheus.NewGauge(prometheus.GaugeOpts(opts(name, help)))
		all = append(all, g)
		return g
	}
	m := &metrics{
		relayed:    counter("relayed_total", "Rows stored in JetStream."),
		duplicates: counter("duplicates_total", "Rows whose event JetStream already had."),
		rejections: counter("rejections_total", "Times that a row was found invalid."),
		failures:   counter("failures_total", "Times that relaying failed and was tried again."),
		active:     gauge("active", "1 if this relay is the one that works on the outbox."),
		healthy:    gauge("healthy", "1 if this relay is active or standing by, 0 if it is waiting for something."),
		waiting:    gauge("waiting_rows", "Rows in the outbox; an estimate above 50,000."),
		oldest:     gauge("oldest_age_seconds", "Age of the oldest row in the outbox."),
		rejected:   gauge("rejected_rows", "Rows that are set aside."),
		slotLag:    gauge("slot_lag_bytes", "Bytes of PostgreSQL's log past the replication slot's confirmed position."),
	}
	if registerer == nil {
		return m, nil
	}
	for _, collector := range all {
		if err := registerer.Register(collector); errors.As(err, new(prometheus.AlreadyRegisteredError)) {
			return nil, fmt.Errorf("the outbox %s is given twice; keep one", outbox)
		} else if err != nil {
			return nil, fmt.Errorf("register metrics: %w", err)
		}
	}
	return m, nil
}

// report keeps the gauges and the hub's view of this relay current. While the database is unreachable, it
// repeats the last figures.
func (r *Relay) report(ctx context.Context) {
	report := model.OutboxReport{Outbox: r.db.name, Relay: r.process, Mode: string(r.db.mode)}
	var oldest, warned time.Time
	for pause := reportEvery / 8; retry.Sleep(ctx, pause); pause = reportEvery {
		turn, cancel := context.WithTimeout(ctx, 2*reportEvery)
		if table := r.table.Load(); table != nil {
			if stats, err := table.Stats(turn); err == nil {
				report.Waiting, report.Rejected, oldest = stats.Waiting, stats.Rejected, stats.Oldest
			} else {
				r.log.Debug("cannot measure the outbox", "error", err)
			}
			r.measureSlot(turn, &report, &warned)
			r.listRejected(turn, table, &report)
		}
		cancel()
		report.Active, report.Oldest, report.Error = r.active.Load(), 0, ""
		if !oldest.IsZero() {
			report.Oldest = max(time.Since(oldest), 0)
		}
		if err := r.Ready(ctx); err != nil {
			report.Error = err.Error()
		}
		r.metrics.set(report)
		if err := r.broker.Reports.ReportOutbox(ctx, report); err != nil {
			r.log.Debug("cannot report on the outbox", "error", err)
		}
	}
}

// listRejected adds the oldest rejected rows to a report.
func (r *Relay) listRejected(ctx context.Context, table *store.Table, report *model.OutboxReport) {
	const shown = 20
	report.RejectedRows = nil
	if report.Rejected == 0 {
		return
	}
	rows, err := table.Rejected(ctx, store.Filter{})
	if err != nil {
		r.log.Debug("cannot list the rejected rows", "error", err)
	}
	for _, row := range rows[:min(len(rows), shown)] {
		report.RejectedRows = append(report.RejectedRows,
			model.RejectedRow{ID: row.ID, Tenant: clip(row.Tenant), Type: clip(row.Type), Reason: clip(row.Reason), At: row.RejectedAt})
	}
}

// measureSlot looks in every mode, because a slot left over from log tailing fills the server's disk.
func (r *Relay) measureSlot(ctx context.Context, report *model.OutboxReport, warned *time.Time) {
	if r.db.postgres == nil {
		return
	}
	slot, err := r.db.postgres.Slot(ctx)
	if err != nil {
		r.log.Debug("cannot measure the replication slot", "error", err)
		return
	}
	report.SlotLag = slot.Lag
	if r.db.mode != WAL && slot.Exists && !slot.Active && time.Since(*warned) > 10*time.Minute {
		r.log.Warn("a replication slot that nothing reads makes PostgreSQL keep its log; unless you are going back to --outbox-mode wal, drop it",
			"sql", "SELECT pg_drop_replication_slot('"+slot.Name+"')", "bytes", slot.Lag)
		*warned = time.Now()
	}
}

func (m *metrics) set(r model.OutboxReport) {
	one := func(b bool) float64 {
		if b {
			return 1
		}
		return 0
	}
	m.active.Set(one(r.Active))
	m.healthy.Set(one(r.Error == ""))
	m.waiting.Set(float64(r.Waiting))
	m.oldest.Set(r.Oldest.Seconds())
	m.rejected.Set(float64(r.Rejected))
	m.slotLag.Set(float64(r.SlotLag))
}
