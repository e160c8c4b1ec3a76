package bench

import "time"

// measure runs send, waits until every delivery of the tally has arrived, and returns the figures.
func (t *trial) measure(p *process, expected *tally, send func() error) (Measurement, error) {
	t.pause(time.Second)
	before, err := p.usage()
	if err != nil {
		return Measurement{}, err
	}
	began := now()
	if err := t.showArrivals(expected, send); err != nil {
		return Measurement{}, err
	}
	if err := t.awaitArrivals(expected); err != nil {
		return Measurement{}, err
	}
	// The CPU includes recording and indexing, which end a little after the last arrival.
	t.pause(time.Second)
	after, err := p.usage()
	if err != nil {
		return Measurement{}, err
	}
	latencies := expected.latencies()
	elapsed := time.Duration(expected.lastArrival.Load() - began)
	return Measurement{
		Deliveries:  expected.want,
		Duplicates:  expected.duplicates.Load(),
		Rate:        float64(expected.want) / elapsed.Seconds(),
		P50:         percentile(latencies, 50),
		P99:         percentile(latencies, 99),
		Max:         percentile(latencies, 100),
		CPU:         float64((after.cpu - before.cpu).Microseconds()) / float64(expected.want),
		IdleMemory:  before.memory,
		PeakMemory:  after.peak,
		Connections: expected.sink.connections.peak(),
	}, nil
}

// measureLoad measures a load whose events are posted one by one.
func (t *trial) measureLoad(p *process, l load) (Measurement, error) {
	return t.measure(p, l.tally, func() error { return l.publish(t.ctx) })
}

// showArrivals shows a running count for as long as send runs.
func (t *trial) showArrivals(expected *tally, send func() error) error {
	sent := make(chan error, 1)
	go func() { sent <- send() }()
	for {
		select {
		case err := <-sent:
			return err
		case <-time.After(200 * time.Millisecond):
			t.stepCount(int(expected.arrived.Load()), expected.want, "delivered")
		}
	}
}

// awaitArrivals returns when every delivery of the tally has arrived.
func (t *trial) awaitArrivals(expected *tally) error {
	err := t.awaitCount(expected.want, "delivered", 100*time.Millisecond, func() (int, error) {
		return int(expected.arrived.Load()), nil
	})
	if err != nil {
		return err
	}
	return expected.check()
}

// percentile returns the nearest-rank percentile of sorted latencies, in milliseconds.
func percentile(sorted []time.Duration, percent int) float64 {
	rank := (len(sorted)*percent + 99) / 100
	return float64(sorted[rank-1]) / float64(time.Millisecond)
}
