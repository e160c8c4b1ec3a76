package history

import (
	"context"
	"fmt"
	"time"
)

const maxBuckets = 2000

// Series returns one bucket for each step, oldest first, empty ones too. Steps count from the
// start of 1970 in UTC, so one of 24 hours begins at midnight there.
func (h *History) Series(ctx context.Context, q SeriesQuery) ([]Bucket, error) {
	if q.Until.IsZero() {
		q.Until = h.now()
	}
	if q.Since.IsZero() {
		q.Since = q.Until.Add(-time.Hour)
	}
	switch {
	case q.Step < 0:
		return nil, fmt.Errorf("%w: the step is negative", ErrBadQuery)
	case q.Until.Before(q.Since):
		return nil, fmt.Errorf("%w: since is later than until", ErrBadQuery)
	case q.Since.Unix() < 0 || q.Until.Year() > 9999:
		return nil, fmt.Errorf("%w: since and until must lie in the years 1970 to 9999", ErrBadQuery)
	}
	step := max(ceilDiv(q.Step.Microseconds(), minute), 1) * minute
	start := q.Since.UnixMicro() / step * step
	n := ceilDiv(q.Until.UnixMicro()-start, step)
	if n > maxBuckets {
		return nil, fmt.Errorf("%w: that makes %d buckets and the limit is %d; use a longer step or a shorter time", ErrBadQuery, n, maxBuckets)
	}
	width := minute
	if step%hour == 0 {
		width = hour
	}
	asked := period{max(start, h.cutoff()/width*width), start + n*step - 1}

	var totals []total
	err := h.read(ctx, func(c *catalog) error {
		totals = make([]total, n)
		for _, info := range c.Spans {
			if !info.Active.overlaps(asked) {
				continue
			}
			if err := ctx.Err(); err != nil {
				return err
			}
			err := h.files.readSpan(c, info, func(s *spanTx) {
				for slot := max(asked.From, info.Active.From) / width; slot <= min(asked.To, info.Active.To)/width; slot++ {
					totals[(slot*width-start)/step].addSlot(s.tallies, width, slot, &q)
				}
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	buckets := make([]Bucket, n)
	for i := range buckets {
		buckets[i] = totals[i].bucket(time.UnixMicro(start + int64(i)*step).UTC())
	}
	return buckets, nil
}

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }

// total is a sum of tallies.
type total struct {
	counts [tallyCounts]int
	took   uint64
}

func (t *total) addSlot(tallies table, width, slot int64, q *SeriesQuery) {
	want := row{slot: slot, scope: everything}
	if q.Tenant != "" {
		want.scope = byTenant.of(q.Tenant)
		want.tenant = want.scope.fingerprint()
	}
	if q.Endpoint != "" {
		want.scope = byEndpoint.of(q.Endpoint)
	}
	for sheet := tallies.get(want.sheetKey(width)); len(sheet) > 0; {
		r, whole, rest := firstRow(sheet, slot)
		sheet = rest
		if r.scope != want.scope || q.Tenant != "" && r.tenant != want.tenant {
			continue
		}
		found := decodeTally(whole[rowHeader:])
		for i, n := range &found.counts {
			t.counts[i] += int(n)
		}
		t.took += found.took
	}
}

func (t *total) bucket(start time.Time) Bucket {
	b := Bucket{Start: start, Events: t.counts[countEvents], Successes: t.counts[countSuccesses],
		Failures: t.counts[countFailures], Dead: t.counts[countDead]}
	b.Attempts = b.Successes + b.Failures
	if b.Attempts > 0 {
		b.Mean = time.Duration(t.took/uint64(b.Attempts)) * time.Microsecond
		b.P50, b.P95 = t.percentile(0.50, b.Attempts), t.percentile(0.95, b.Attempts)
	}
	return b
}

// percentile estimates a percentile, assuming that the attempts in a bin are spread evenly over it.
func (t *total) percentile(share float64, attempts int) time.Duration {
	left, lower := share*float64(attempts), int64(0)
	for i, upper := range latencyBounds {
		n := float64(t.counts[countLatency+i])
		if left <= n {
			return time.Duration(lower+int64(float64(upper-lower)*left/n)) * time.Microsecond
		}
		left, lower = left-n, upper
	}
	return time.Duration(lower) * time.Microsecond
}
