package api

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	requests *prometheus.CounterVec
	duration *prometheus.HistogramVec
}

func newMetrics(r prometheus.Registerer) *metrics {
	with := promauto.With(r)
	return &metrics{
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "outrider_api_requests_total", Help: "API requests answered."}, []string{"operation", "code"}),
		duration: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "outrider_api_request_duration_seconds", Help: "Time taken to answer an API request.",
			Buckets: []float64{.001, .005, .025, .1, .5, 2.5, 10}}, []string{"operation"}),
	}
}
