package cli

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/term"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// printer is the only way from a client command to the terminal. It escapes whatever could steer
// one, since most of what is shown was written by producers and subscribers.
type printer struct {
	// out takes the answer, and notes what only a person needs.
	out, notes io.Writer
	json       bool
	// err is the first failure to write to out.
	err error
}

func (p *printer) write(text string) {
	if p.err == nil {
		_, p.err = io.WriteString(p.out, text)
	}
}

func (p *printer) line(format string, args ...any) {
	p.write(escapeUnprintable(fmt.Sprintf(format, args...)) + "\n")
}

// note is silent with --json.
func (p *printer) note(format string, args ...any) {
	if !p.json {
		p.warn(format, args...)
	}
}

func (p *printer) warn(format string, args ...any) {
	fmt.Fprintln(p.notes, escapeUnprintable(fmt.Sprintf(format, args...)))
}

// raw writes JSON as it came. Only for a terminal does it escape more than JSON requires.
func (p *printer) raw(json []byte) {
	if !isTerminal(p.out) {
		p.write(string(json))
		return
	}
	for line := range strings.Lines(string(json)) {
		p.line("%s", strings.NewReplacer("\n", "", "\r", "", "\t", "  ").Replace(line))
	}
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// table aligns rows under a header, which is words between bars.
func (p *printer) table(header string, rows [][]string) {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range append([][]string{strings.Split(header, "|")}, rows...) {
		fmt.Fprintln(w, strings.Join(each(row, escapeUnprintable), "\t"))
	}
	_ = w.Flush() // a strings.Builder does not fail
	for line := range strings.Lines(text.String()) {
		p.write(strings.TrimRight(line, " \n") + "\n")
	}
}

// field writes a named value, on as many lines as it has, unless it is empty.
func (p *printer) field(name, value string) {
	for line := range strings.Lines(value) {
		p.line("%-16s %s", name, strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", "    "))
		name = ""
	}
}

// step is something that can be done next.
type step struct{ what, command string }

func (p *printer) steps(steps []step) {
	if len(steps) > 0 {
		p.line("")
		p.table("WHAT TO DO|", each(steps, func(s step) []string { return []string{s.what, s.command} }))
	}
}

func each[A, B any](items []A, convert func(A) B) []B {
	out := make([]B, len(items))
	for i, item := range items {
		out[i] = convert(item)
	}
	return out
}

// brief puts text on one line of at most limit characters.
func brief(text string, limit int) string {
	runes := []rune(strings.Join(strings.Fields(text), " "))
	if len(runes) > limit {
		return string(runes[:limit-1]) + "…"
	}
	return string(runes)
}

// when writes a time in the local zone.
func when(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

// whenExactly adds the zone, and how far off the time is.
func whenExactly(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	distance := roughly(wire.Duration(time.Since(t))) + " ago"
	if time.Until(t) > 0 {
		distance = "in " + roughly(wire.Duration(time.Until(t)))
	}
	return t.Local().Format(time.DateTime+" MST") + " (" + distance + ")"
}

func roughly(d wire.Duration) string {
	unit := time.Second
	switch d := time.Duration(d); {
	case d > 48*time.Hour:
		unit = 24 * time.Hour
	case d > time.Hour:
		unit = time.Minute
	}
	return wire.Duration(time.Duration(d).Round(unit)).String()
}

func number[N int | int64 | uint64](n N) string { return fmt.Sprint(n) }

func counted[N int | int64 | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return number(n) + " " + many
}

func perSecond(rate float64) string {
	return only(rate > 0, strconv.FormatFloat(rate, 'f', -1, 64)+" a second")
}

func only(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// joined leaves out the parts that are empty.
func joined(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}

// pairs writes a line for each key, in order.
func pairs(m map[string]string, separator string) string {
	return strings.Join(each(slices.Sorted(maps.Keys(m)), func(key string) string { return key + separator + m[key] }), "\n")
}
