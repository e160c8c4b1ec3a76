package demo

import (
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/term"
)

// row is an order and its visits to each subscriber.
type row struct {
	order
	visits [][]visit
}

// finished reports whether nothing more is expected.
func (r row) finished() bool {
	return r.rolledBack || !slices.ContainsFunc(r.visits, func(visits []visit) bool { return !slices.ContainsFunc(visits, visit.taken) })
}

// screen draws the story. A terminal sees each row change; anything else gets each row once, when it has finished.
type screen struct {
	out          io.Writer
	live, colour bool
	// drawn is the lines that the next frame replaces or, if not live, follows.
	drawn []string
}

const (
	bold, dim, red, green, yellow = "1", "2", "31", "32", "33"

	screenWidth = 80
)

func newScreen(out io.Writer, url string) *screen {
	s := &screen{out: out}
	// The older Windows console prints escape sequences as they are.
	if f, ok := out.(*os.File); ok && os.Getenv("TERM") != "dumb" && (runtime.GOOS != "windows" || os.Getenv("WT_SESSION") != "") {
		width, height, err := term.GetSize(int(f.Fd()))
		s.live = err == nil && width >= screenWidth && height > orderCount
		s.colour = err == nil && os.Getenv("NO_COLOR") == ""
	}
	fmt.Fprintf(out, "%s  %s\n", s.paint(bold, "Outrider demo"), s.paint(dim, "outrider serve is running on "+url))
	fmt.Fprint(out, "A shop writes each order and its event in one SQLite transaction. Three\nsubscribers verify what they get. Times are from commit to answer.\n\n")
	names := []cell{{{bold, "order"}}, {{bold, "shop"}}}
	traits := []cell{nil, nil}
	for _, c := range cast {
		names, traits = append(names, cell{{bold, c.name}}), append(traits, cell{{dim, c.trait}})
	}
	fmt.Fprintf(out, "%s\n%s\n", s.line(names), s.line(traits))
	return s
}

func (s *screen) paint(style, text string) string {
	if !s.colour || style == "" {
		return text
	}
	return "\x1b[" + style + "m" + text + "\x1b[0m"
}

// cell is words, each with its style.
type cell []struct{ style, text string }

var columnWidths = [...]int{20, 13, 13, 18, 15}

func (s *screen) line(cells []cell) string {
	var line strings.Builder
	for i, c := range cells {
		padding := columnWidths[i]
		for _, word := range c {
			line.WriteString(s.paint(word.style, word.text) + " ")
			padding -= utf8.RuneCountInString(word.text) + 1
		}
		line.WriteString(strings.Repeat(" ", max(padding, 0)))
	}
	return strings.TrimRight(line.String(), " ")
}

func (r row) cells() []cell {
	cells := []cell{{{"", strconv.Itoa(r.number)}, {"", r.item}}, {{"", "committed"}}}
	if r.rolledBack {
		cells[1] = cell{{yellow, "rolled back"}}
	}
	for _, visits := range r.visits {
		var c cell
		for _, v := range visits[max(len(visits)-3, 0):] {
			switch {
			case v.status == 0:
				c = append(c, cell{{yellow, "working…"}}...)
			case v.taken():
				c = append(c, cell{{green, "✓"}, {"", elapsed(v.answeredAt.Sub(r.at))}}...)
			default:
				c = append(c, cell{{red, strconv.Itoa(v.status)}}...)
			}
		}
		switch {
		case len(visits) == 0 && r.rolledBack:
			c = cell{{dim, "nothing"}}
		case len(visits) == 0:
			c = cell{{dim, "queued"}}
		case !slices.ContainsFunc(visits, func(v visit) bool { return v.status == 0 || v.taken() }):
			c = append(c, cell{{dim, "retry"}}...)
		}
		cells = append(cells, c)
	}
	return cells
}

func elapsed(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%dms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1fs", d.Seconds())
}

func (s *screen) showRows(rows []row, last bool) {
	if !s.live {
		for _, r := range rows[len(s.drawn):] {
			if !r.finished() && !last {
				return
			}
			s.drawn = append(s.drawn, s.line(r.cells()))
			fmt.Fprintln(s.out, s.drawn[len(s.drawn)-1])
		}
		return
	}
	lines := make([]string, len(rows))
	for i, r := range rows {
		lines[i] = s.line(r.cells())
	}
	if !slices.Equal(lines, s.drawn) {
		const lineUp, eraseRest = "\x1b[A", "\x1b[K"
		fmt.Fprint(s.out, strings.Repeat(lineUp, len(s.drawn))+"\r"+strings.Join(lines, eraseRest+"\n")+eraseRest+"\n")
		s.drawn = lines
	}
}

func (s *screen) showTally(t tally) {
	verdict := s.paint(green, "✓ Every committed order reached every subscriber, signed and byte for byte.")
	if !t.right() {
		verdict = s.paint(red, "✗ WRONG: what the subscribers received is not what the shop committed.")
	}
	fmt.Fprintf(s.out, "\nOrders      %d committed, %d rolled back\n", t.committed, t.rolledBack)
	fmt.Fprintf(s.out, "Deliveries  %d of %d verified, after %d failed attempts; %d came twice\n", t.delivered, t.wanted, t.failed, t.repeated)
	fmt.Fprintf(s.out, "Faults      %d not committed, %d badly signed, %d with other bytes\n", t.uncommitted, t.unverified, t.altered)
	fmt.Fprintln(s.out, verdict)
}
