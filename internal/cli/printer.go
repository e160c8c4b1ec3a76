package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"golang.org/x/term"
)

// printer writes all the output of a client command. It escapes control characters, which a terminal would
// obey, because most of what is shown was written by producers and subscribers.
type printer struct {
	// out receives the command's result. notes receives remarks that are meant only for a person.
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

// note writes a remark for a person, unless --json is set.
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

// table aligns rows under a header, whose column names are separated by |.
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

// escapeUnprintable writes whatever could steer a terminal, or reorder its text, as a JSON escape.
func escapeUnprintable(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}
