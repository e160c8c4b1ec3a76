package rig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// recorder collects the errors that the rig reports, where a real test would fail.
type recorder struct {
	testing.TB
	errors []string
}

func (r *recorder) Errorf(format string, args ...any) {
	r.errors = append(r.errors, fmt.Sprintf(format, args...))
}

func TestClosingChecksNoticeAHubThatHasEnded(t *testing.T) {
	crash := func(h *Hub) {
		_ = h.cmd.Process.Kill() // past Signal, so that the rig does not expect it
		<-h.done
	}
	for _, c := range []struct {
		name string
		end  func(*Hub)
		want string // part of an error, or "" for none
	}{
		{"stopped", (*Hub).Stop, ""},
		{"killed", func(h *Hub) { h.Kill() }, "cannot be accounted for"},
		{"crashed", crash, "cannot be accounted for"},
		{"crashed before Stop", func(h *Hub) {
			crash(h)
			h.Stop()
		}, "cannot be accounted for"},
		{"crashed before Restart", func(h *Hub) {
			crash(h)
			h.Restart()
			h.WaitReady()
		}, "exited by itself"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := &recorder{TB: t}
			t.Cleanup(func() { // registered first, so it runs after the rig's checks
				got := strings.Join(r.errors, "\n")
				if (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
					t.Errorf("the rig reported %q, want %q", got, c.want)
				}
			})
			hub := Serve(r)
			hub.Send("acme", nil)
			c.end(hub)
		})
	}
}

func TestAnExpectedEventIsUnaccountedUntilItArrives(t *testing.T) {
	t.Parallel()
	hub := Serve(t)
	hub.Expect("acme", "row1")
	if problem := hub.unaccounted("acme", hub.knownEvents()); !strings.Contains(problem, "row1") {
		t.Errorf("before the event arrived, the problem was %q", problem)
	}
	hub.Send("acme", Object{"id": "row1"})
	testenv.Eventually(t, "the event to be accounted for", func() bool { return hub.unaccounted("acme", hub.knownEvents()) == "" })
}
