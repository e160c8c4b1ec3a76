package bench

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
)

// Report is the outcome of a run.
type Report struct {
	OS      string   `json:"os"`
	Cores   int      `json:"cores"`
	Results []Result `json:"results"`
}

// Result is one scenario at one value of --fsync. Figures that a scenario does not take are zero.
type Result struct {
	Scenario string `json:"scenario"`
	Fsync    string `json:"fsync"`
	// Measurement is that of the scenario's main load.
	Measurement
	// Parts holds the other loads of a scenario that has several.
	Parts []Part `json:"parts,omitempty"`
	// Baseline is the mean of the direct rates just before and just after.
	Baseline float64 `json:"baseline,omitempty"`
	Share    float64 `json:"share_of_baseline,omitempty"`
	// Reference names the scenario that ReferenceShare compares the rate with, if both were run.
	Reference      string  `json:"reference,omitempty"`
	ReferenceShare float64 `json:"share_of_reference,omitempty"`
	Note           string  `json:"note,omitempty"`
	Skipped        bool    `json:"skipped,omitempty"`
}

// Part is one of a scenario's loads.
type Part struct {
	Name string `json:"name"`
	Measurement
}

// Measurement is the figures of one load.
type Measurement struct {
	Deliveries int   `json:"deliveries,omitempty"`
	Duplicates int64 `json:"duplicates"`
	// Rate is deliveries a second, from the first post to the last arrival.
	Rate float64 `json:"rate,omitempty"`
	// The latencies run from an event's post to its arrival at the sink.
	P50 float64 `json:"p50_ms,omitempty"`
	P99 float64 `json:"p99_ms,omitempty"`
	Max float64 `json:"max_ms,omitempty"`
	// CPU and memory are those of serve, plus any NATS servers or dispatcher that run beside it.
	CPU        float64 `json:"cpu_us_per_delivery,omitempty"`
	IdleMemory float64 `json:"idle_mib,omitempty"`
	PeakMemory float64 `json:"peak_mib,omitempty"`
	// Connections is the most that the sink has had open at one time.
	Connections int `json:"peak_connections,omitempty"`
}

func (r *Result) addPart(name string, m Measurement) {
	r.Parts = append(r.Parts, Part{Name: name, Measurement: m})
}

func (r *Result) addNote(text string) {
	if r.Note != "" {
		r.Note += "; "
	}
	r.Note += text
}

// compareWithReferences sets each ReferenceShare, and clears each Reference that was not run.
func (r Report) compareWithReferences() {
	for i := range r.Results {
		result := &r.Results[i]
		rate := r.rateOf(result.Reference, result.Fsync)
		if rate == 0 {
			result.Reference = ""
			continue
		}
		result.ReferenceShare = result.Rate / rate
	}
}

// rateOf returns 0 for a scenario that was not run.
func (r Report) rateOf(scenario, fsync string) float64 {
	for _, result := range r.Results {
		if result.Scenario == scenario && result.Fsync == fsync {
			return result.Rate
		}
	}
	return 0
}

// WriteTable prints the report for people.
func (r Report) WriteTable(w io.Writer) error {
	fmt.Fprintf(w, "\n%s, %d cores; publishers, sink and Outrider share them\n\n", r.OS, r.Cores)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "scenario\tfsync\tdeliveries/s\tbaseline/s\tshare\tp50 ms\tp99 ms\tmax ms\tCPU µs\tidle MiB\tpeak MiB\tconnections\tduplicates\t")
	for _, result := range r.Results {
		writeRow(table, result)
		for _, part := range result.Parts {
			writeRow(table, Result{Scenario: result.Scenario + "/" + part.Name, Fsync: result.Fsync, Measurement: part.Measurement})
		}
	}
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Fprintln(w)
	for _, result := range r.Results {
		if result.Reference != "" {
			fmt.Fprintf(w, "%s, %s: %.0f%% of the rate of %s\n", result.Scenario, result.Fsync, 100*result.ReferenceShare, result.Reference)
		}
		if result.Note != "" {
			fmt.Fprintf(w, "%s, %s: %s\n", result.Scenario, result.Fsync, result.Note)
		}
	}
	_, err := fmt.Fprintln(w, "Every event arrived, or is kept for an endpoint that fails. At full rate, latency is mostly time in the queue; see the latency scenario.")
	return err
}

func writeRow(w io.Writer, r Result) {
	cells := []string{
		r.Scenario,
		r.Fsync,
		cell("%.0f", r.Rate),
		cell("%.0f", r.Baseline),
		cell("%.0f%%", 100*r.Share),
		cell("%.1f", r.P50),
		cell("%.1f", r.P99),
		cell("%.1f", r.Max),
		cell("%.0f", r.CPU),
		cell("%.0f", r.IdleMemory),
		cell("%.0f", r.PeakMemory),
		cell("%.0f", float64(r.Connections)),
		strconv.FormatInt(r.Duplicates, 10),
	}
	fmt.Fprintln(w, strings.Join(cells, "\t")+"\t")
}

// cell shows a dash for a figure that was not taken.
func cell(format string, v float64) string {
	if v == 0 {
		return "-"
	}
	return fmt.Sprintf(format, v)
}
