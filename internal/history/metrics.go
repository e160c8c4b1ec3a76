package history

import "github.com/prometheus/client_golang/prometheus"

type metrics struct {
	backlog  prometheus.Gauge
	writes   prometheus.Histogram
	failures prometheus.Counter
	rebuilds prometheus.Counter
}

func newMetrics(reg prometheus.Registerer) (metrics, error) {
	m := metrics{
		backlog: prometheus.NewGauge(prometheus.GaugeOpts{Name: "outrider_history_backlog_messages",
			Help: "Messages of the routes and attempts streams that the history index has yet to read."}),
		writes: prometheus.NewHistogram(prometheus.HistogramOpts{Name: "outrider_history_write_seconds",
			Help: "Time taken to write one batch to the history index.", Buckets: prometheus.ExponentialBuckets(0.001, 4, 7)}),
		failures: prometheus.NewCounter(prometheus.CounterOpts{Name: "outrider_history_failures_total",
			Help: "Times that indexing was held up, as by a full disk or a lost connection."}),
		rebuilds: prometheus.NewCounter(prometheus.CounterOpts{Name: "outrider_history_rebuilds_total",
			Help: "Times that the history index was thrown away and built again from the streams."}),
	}
	if reg == nil {
		return m, nil
	}
	for _, c := range []prometheus.Collector{m.backlog, m.writes, m.failures, m.rebuilds} {
		if err := reg.Register(c); err != nil {
			return m, err
		}
	}
	return m, nil
}
