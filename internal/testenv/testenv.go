// Package testenv holds what tests in every package need from the machine they run on.
package testenv

import (
	"fmt"
	"os"
	"testing"
	"time"
)

// Missing ends a test that needs a program this machine lacks. It skips, saying how to get the
// program; in CI, where nothing may be skipped, it fails. `make test` collects the lines written
// to the file named by OUTRIDER_TEST_SKIPS and repeats them when the run ends.
func Missing(t testing.TB, what, install string) {
	t.Helper()
	line := fmt.Sprintf("%s needs %s. To get it: %s", t.Name(), what, install)
	if os.Getenv("CI") != "" {
		t.Fatal(line)
	}
	if path := os.Getenv("OUTRIDER_TEST_SKIPS"); path != "" {
		if err := appendLine(path, line); err != nil {
			t.Errorf("record the skip: %v", err)
		}
	}
	t.Skip("SKIPPED: " + line)
}

func appendLine(path, line string) error {
	f, err := os.OpenFile(path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	fmt.Fprintln(f, line)
	return f.Close()
}

// Timeout is how long a test waits for something that should happen. It is far above any
// expected delay, so that a loaded machine fails no test.
const Timeout = 90 * time.Second

// Eventually waits until done reports true, and fails the test if it never does.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(Timeout)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

// Drains waits until left returns 0. Its timeout starts again each time left returns a new minimum, so it
// fails on a stall and not on a slow machine.
func Drains(t testing.TB, what string, left func() int) {
	t.Helper()
	for least := left(); least > 0; {
		Eventually(t, fmt.Sprintf("%s; %d are left", what, least), func() bool {
			before := least
			least = min(least, left())
			return least < before
		})
		// Polling in a tight loop would take the CPU from the work that is being waited for.
		time.Sleep(min(time.Duration(least), 50) * time.Millisecond)
	}
}
