package portal

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// period is a choice of how far the charts look back.
type period struct {
	key, label   string
	length, step time.Duration
}

const day = 24 * time.Hour

var periods = []period{
	{"1h", "Hour", time.Hour, time.Minute},
	{"24h", "Day", day, 30 * time.Minute},
	{"7d", "Week", 7 * day, 3 * time.Hour},
	{"30d", "30 days", 30 * day, 12 * time.Hour},
}

func (v *visit) period() period {
	return periods[max(slices.IndexFunc(periods, func(p period) bool { return p.key == v.query("period") }), 0)]
}

func (p period) query(endpoint string) wire.SeriesQuery {
	return wire.SeriesQuery{EndpointID: endpoint, Step: wire.Step{Duration: wire.Duration(p.step)},
		Span: wire.Span{Since: wire.Moment(time.Now().Add(p.step - p.length))}}
}

func (p period) clock(t time.Time) string {
	if p.length > day {
		return t.UTC().Format("2 Jan 15:04")
	}
	return t.UTC().Format("15:04")
}

// chart is drawn in a box of one unit a bucket by 100, which the browser stretches. Its labels are
// ordinary text beside the box, so they keep their size on any screen.
type chart struct {
	Title, Figure, Caption string
	Width                  int
	Layers                 []layer
	// Top and Middle label the vertical axis; Times the horizontal one.
	Top, Middle string
	Times       []string
	// Tips has a line for each bucket, which is empty if nothing happened.
	Tips []string
}

// layer is an SVG path and its entry in the legend.
type layer struct{ Label, Class, Path string }

// activity is a row of charts and the choice of their period.
type activity struct {
	Periods []option
	Charts  []chart
}

func (v *visit) activity(series wire.Series, kinds ...func(period, []wire.Bucket) chart) (a activity) {
	chosen := v.period()
	for _, p := range periods {
		a.Periods = append(a.Periods, option{Value: v.with("period", p.key), Label: p.label, Chosen: p == chosen})
	}
	for _, kind := range kinds {
		c := kind(chosen, series.Buckets)
		c.Width = len(series.Buckets)
		if c.Width > 0 {
			c.Times = []string{chosen.clock(series.Buckets[0].Start), chosen.clock(series.Buckets[c.Width/2].Start), chosen.clock(series.Buckets[c.Width-1].Start) + " UTC"}
		}
		a.Charts = append(a.Charts, c)
	}
	return a
}

// ceiling is a round number at or above the peak, whose half is whole.
func ceiling(peak float64) float64 {
	for scale := 1.0; ; scale *= 10 {
		for _, step := range []float64{2, 3, 4, 5, 6, 8, 10, 12, 16} {
			if step*scale >= peak && math.Mod(step*scale, 2) == 0 {
				return step * scale
			}
		}
	}
}

func short(n float64) string {
	switch {
	case n >= 1e6:
		return strconv.FormatFloat(n/1e6, 'f', -1, 64) + "M"
	case n >= 1e3:
		return strconv.FormatFloat(n/1e3, 'f', -1, 64) + "k"
	}
	return strconv.FormatFloat(n, 'f', -1, 64)
}

// bars draws for each bucket a bar from one count to another. One that is not empty stays visible.
func bars(buckets []wire.Bucket, top float64, extent func(wire.Bucket) (from, to int)) string {
	var path strings.Builder
	for i, b := range buckets {
		if from, to := extent(b); to > from {
			height := math.Max(100*float64(to-from)/top, 1.5)
			fmt.Fprintf(&path, "M%d.15 %.1fh.7v%.1fh-.7z", i, math.Max(100-100*float64(from)/top-height, 0), height)
		}
	}
	return path.String()
}

// line joins neighbouring buckets that had attempts. One that stands alone is a dash.
func line(buckets []wire.Bucket, top float64, value func(wire.Bucket) float64) string {
	var path strings.Builder
	for i, b := range buckets {
		if b.Attempts == 0 {
			continue
		}
		switch y := 100 - 100*value(b)/top; {
		case i > 0 && buckets[i-1].Attempts > 0:
			fmt.Fprintf(&path, "L%d.5 %.1f", i, y)
		case i+1 < len(buckets) && buckets[i+1].Attempts > 0:
			fmt.Fprintf(&path, "M%d.5 %.1f", i, y)
		default:
			fmt.Fprintf(&path, "M%d.1 %.1fh.8", i, y)
		}
	}
	return path.String()
}

func successChart(p period, buckets []wire.Bucket) chart {
	c := chart{Title: "Success", Figure: "–", Caption: "no attempts", Tips: make([]string, len(buckets))}
	var peak, attempts, successes int
	for i, b := range buckets {
		if b.Attempts > 0 {
			peak = max(peak, b.Attempts)
			attempts = attempts + b.Attempts
			successes = successes + b.Successes
			c.Tips[i] = fmt.Sprintf("%s UTC: %s succeeded, %s failed", p.clock(b.Start), grouped(b.Successes), grouped(b.Attempts-b.Successes))
		}
	}
	if attempts == 0 {
		return c
	}
	top := ceiling(float64(peak))
	c.Figure = percent(successes, attempts)
	c.Caption = "of " + counted(attempts, "attempt")
	c.Top = short(top)
	c.Middle = short(top / 2)
	c.Layers = []layer{
		{"Succeeded", "bar good", bars(buckets, top, func(b wire.Bucket) (int, int) { return 0, b.Successes })},
		{"Failed", "bar bad", bars(buckets, top, func(b wire.Bucket) (int, int) { return b.Successes, b.Attempts })},
	}
	return c
}

func latencyChart(p period, buckets []wire.Bucket) chart {
	c := chart{Title: "Response time", Figure: "–", Caption: "no attempts", Tips: make([]string, len(buckets))}
	var peak, total, attempts float64
	for i, b := range buckets {
		if b.Attempts > 0 {
			peak = max(peak, b.P95MS)
			total = total + b.MeanMS*float64(b.Attempts)
			attempts = attempts + float64(b.Attempts)
			c.Tips[i] = fmt.Sprintf("%s UTC: median %s, 95th percentile %s", p.clock(b.Start), millis(b.P50MS), millis(b.P95MS))
		}
	}
	if attempts == 0 {
		return c
	}
	top := ceiling(peak)
	c.Figure = millis(total / attempts)
	c.Caption = "on average"
	c.Top = millis(top)
	c.Middle = millis(top / 2)
	c.Layers = []layer{
		{"Median", "line busy", line(buckets, top, func(b wire.Bucket) float64 { return b.P50MS })},
		{"95th percentile", "line warn", line(buckets, top, func(b wire.Bucket) float64 { return b.P95MS })},
	}
	return c
}

func eventChart(p period, buckets []wire.Bucket) chart {
	c := chart{Title: "Throughput", Figure: "–", Caption: "no events", Tips: make([]string, len(buckets))}
	var peak, events int
	for i, b := range buckets {
		if b.Events > 0 {
			peak = max(peak, b.Events)
			events = events + b.Events
			c.Tips[i] = fmt.Sprintf("%s UTC: %s", p.clock(b.Start), counted(b.Events, "event"))
		}
	}
	if events == 0 {
		return c
	}
	top := ceiling(float64(peak))
	c.Figure = grouped(events)
	c.Caption = fmt.Sprintf("events, peaking at %.1f a second", float64(peak)/p.step.Seconds())
	c.Top = short(top)
	c.Middle = short(top / 2)
	c.Layers = []layer{{"Accepted", "bar busy", bars(buckets, top, func(b wire.Bucket) (int, int) { return 0, b.Events })}}
	return c
}
