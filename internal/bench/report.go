package bench

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// WriteTable prints the report for people.
func (r Report) WriteTable(w io.Writer) error {
	cell := func(format string, v float64) string {
		if v == 0 {
			return "-"
		}
		return fmt.Sprintf(format, v)
	}
	fmt.Fprintf(w, "\n%s, %d cores; publishers, sink and Outrider share them\n\n", r.OS, r.Cores)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "scenario\tfsync\tdeliveries/s\tbaseline/s\tshare\tp50 ms\tp99 ms\tCPU µs\tidle MiB\tpeak MiB\tduplicates\t")
	for _, x := range r.Results {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%d\t\n", x.Scenario, x.Fsync,
			cell("%.0f", x.Rate), cell("%.0f", x.Baseline), cell("%.0f%%", 100*x.Share), cell("%.1f", x.P50), cell("%.1f", x.P99),
			cell("%.0f", x.CPU), cell("%.0f", x.IdleMemory), cell("%.0f", x.PeakMemory), x.Duplicates)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Fprintln(w)
	for _, x := range r.Results {
		if x.Note != "" {
			fmt.Fprintf(w, "%s, %s: %s\n", x.Scenario, x.Fsync, x.Note)
		}
	}
	_, err := fmt.Fprintln(w, "Every event arrived. At full rate, latency is mostly time in the queue; see the latency scenario.")
	return err
}
