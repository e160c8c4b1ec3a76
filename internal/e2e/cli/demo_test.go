package cli_test

import (
	"os"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func requireEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
}

func TestDemoEndsWithATrueTally(t *testing.T) {
	t.Parallel()
	tmp := t.TempDir()
	// A setting for the user's own server must not reach the demo's.
	out := user{t, []string{"TMPDIR=" + tmp, "OUTRIDER_REPLICAS=3"}}.run("demo")
	contains(t, out, "9 committed, 1 rolled back", "27 of 27 verified", "0 not committed, 0 badly signed, 0 with other bytes", "500 500 ✓")
	find(t, out, `rolled back +nothing +nothing +nothing`)
	lines := strings.Split(strings.TrimSpace(out), "\n")
	for _, line := range lines {
		if len([]rune(line)) > 80 || len(lines) > 24 || strings.Contains(line, "\x1b") {
			t.Fatalf("it is not plain text on one screen:\n%s", out)
		}
	}
	requireEmpty(t, tmp)
}

func TestDemoKeepsGoing(t *testing.T) {
	t.Parallel()
	tmp := t.TempDir()
	demo := user{t, []string{"TMPDIR=" + tmp}}.start("demo", "--keep")
	out := demo.waitFor("delivery list --status dead")
	u := user{t, strings.Fields(find(t, out, `export (.*)`))}
	u.until("suspended", "status")
	contains(t, u.run("type", "get", "order.paid"), "teapot")
	contains(t, u.run("endpoint", "list"), "Warehouse")
	contains(t, out, find(t, out, `OUTRIDER_URL=(\S+)`)+"/portal/enter?link=otr_")
	demo.interrupt()
	requireEmpty(t, tmp)
}

func TestDemoSaysWhyItsServerDidNotStart(t *testing.T) {
	t.Parallel()
	tmp, taken := t.TempDir(), rig.NewSubscriber(t, nil).Listener.Addr().String()
	user{t, []string{"TMPDIR=" + tmp}}.fails(1, "already in use", "demo", "--listen", taken)
	requireEmpty(t, tmp)
}
