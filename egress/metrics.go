package egress

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
)

type proxyMetrics struct {
	decisions    *prometheus.CounterVec
	decisionTime prometheus.Histogram
	open         *prometheus.GaugeVec
	closed       *prometheus.CounterVec
	bytes        *prometheus.CounterVec
}

func newProxyMetrics(registerer prometheus.Registerer) (*proxyMetrics, error) {
	m := &proxyMetrics{
		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "outrider_egress_decisions_total", Help: "Requests to the proxy, by what became of them.",
		}, []string{"client", "decision", "reason"}),
		decisionTime: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "outrider_egress_decision_seconds", Help: "Time from accepting a connection to answering it, with DNS and connect.",
		}),
		open: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "outrider_egress_tunnels", Help: "Tunnels open now.",
		}, []string{"client"}),
		closed: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "outrider_egress_tunnels_closed_total", Help: "Tunnels closed, by what closed them.",
		}, []string{"client", "cause"}),
		bytes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "outrider_egress_bytes_total", Help: "Bytes carried out to subscribers and in from them.",
		}, []string{"client", "direction"}),
	}
	if registerer == nil {
		return m, nil
	}
	for _, c := range []prometheus.Collector{m.decisions, m.decisionTime, m.open, m.closed, m.bytes} {
		if err := registerer.Register(c); err != nil {
			return nil, fmt.Errorf("register the proxy's metrics: %w", err)
		}
	}
	return m, nil
}
