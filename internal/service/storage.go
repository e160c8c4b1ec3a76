package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	storageEvery = 15 * time.Second
	// The rate of growth is that of the last trendSpan, and is known after minTrend.
	trendSpan, minTrend = 6 * time.Hour, 10 * time.Minute
	// serversEvery is how often each NATS server is looked at, apart from reconnections.
	serversEvery = 10 * time.Minute
)

// storageWatch remembers how the streams have grown, and what is wrong with the servers.
type storageWatch struct {
	b     *broker.Broker
	bytes *prometheus.GaugeVec

	mu      sync.Mutex // guards the rest
	samples []storageSample
	servers []string
}

type storageSample struct {
	at   time.Time
	used uint64
}

func newStorageWatch(b *broker.Broker, reg prometheus.Registerer) *storageWatch {
	f := promauto.With(reg)
	f.NewGaugeFunc(prometheus.GaugeOpts{Name: "outrider_storage_free_bytes", Help: "What the store has free, or 0 if no limit is known."},
		func() float64 { return float64(b.Space().Free) })
	f.NewGaugeFunc(prometheus.GaugeOpts{Name: "outrider_storage_reserve_bytes", Help: "The free space below which new events are refused."},
		func() float64 { return float64(b.Space().Reserve) })
	return &storageWatch{b: b, bytes: f.NewGaugeVec(prometheus.GaugeOpts{Name: "outrider_stream_bytes", Help: "The size of one replica of a stream."}, []string{"stream"})}
}

// WatchStorage keeps the gauges of the streams, and the status's forecast, current until ctx ends.
func (s *Service) WatchStorage(ctx context.Context) error {
	w := s.storage
	var (
		checked time.Time
		dropped <-chan struct{}
	)
	for ok := true; ok; ok = retry.Sleep(ctx, storageEvery) {
		select {
		case <-dropped:
			checked = time.Time{}
		default:
		}
		if time.Since(checked) >= serversEvery && w.b.Connected() == nil {
			checked, dropped = time.Now(), w.b.Dropped()
			w.checkServers()
		}
		if storage, err := w.measure(ctx); err == nil {
			w.record(storage)
		}
	}
	return nil
}

func (w *storageWatch) checkServers() {
	servers, _ := w.b.Servers() // each is checked below
	var faults []string
	for _, s := range servers {
		if err := s.Check(); err != nil {
			faults = append(faults, err.Error())
		}
		if s.MaxPayload != servers[0].MaxPayload {
			faults = append(faults, fmt.Sprintf("the NATS servers at %s and %s differ in max_payload, so a large event can get stuck; set 8MB on all", servers[0].Name, s.Name))
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.servers = faults
}

func (w *storageWatch) record(storage wire.Storage) {
	w.bytes.Reset()
	for _, s := range storage.Streams {
		w.bytes.WithLabelValues(s.Name).Set(float64(s.Bytes))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.samples = slices.DeleteFunc(w.samples, func(s storageSample) bool { return time.Since(s.at) > trendSpan })
	w.samples = append(w.samples, storageSample{time.Now(), storage.UsedBytes})
}

// measure leaves out the regions that have accounts of their own, with their own quotas.
func (w *storageWatch) measure(ctx context.Context) (wire.Storage, error) {
	space := w.b.Space()
	storage := wire.Storage{FreeBytes: space.Free, ReserveBytes: space.Reserve}
	names, err := w.b.OwnStreams(ctx)
	if err != nil {
		return storage, err
	}
	storage.Streams, err = gather(ctx, names, func(ctx context.Context, name stream.Name) (wire.StreamSize, error) {
		span, err := w.b.OwnStream(name).Span(ctx)
		if errors.Is(err, stream.ErrNoStream) {
			err = nil
		}
		return wire.StreamSize{Name: string(name), Bytes: span.Bytes, LostBytes: span.LostBytes}, err
	})
	slices.SortStableFunc(storage.Streams, func(a, b wire.StreamSize) int { return cmp.Compare(b.Bytes, a.Bytes) })
	for _, s := range storage.Streams {
		storage.UsedBytes += s.Bytes
	}
	if full := space.Check(100); full != nil {
		storage.Errors = append(storage.Errors, "new events are refused: "+full.Error())
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	storage.Errors = append(storage.Errors, w.servers...)
	if len(w.samples) > 0 {
		storage.FullIn = wire.Duration(fullIn(w.samples[0], storageSample{time.Now(), storage.UsedBytes}, space, w.b.Copies()))
	}
	return storage, err
}

// fullIn is when the reserve is reached at the rate between two samples, or 0 if that is not known.
func fullIn(first, last storageSample, space stream.Space, copies int) time.Duration {
	span := last.at.Sub(first.at)
	if span < minTrend || last.used <= first.used || space.Free <= space.Reserve {
		return 0
	}
	spans := float64(space.Free-space.Reserve) / float64(last.used-first.used) / float64(copies)
	const century = 100 * 365 * day
	return time.Duration(min(spans*float64(span), float64(century))).Round(time.Minute)
}
