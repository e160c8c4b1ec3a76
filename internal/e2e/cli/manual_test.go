package cli_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// runPage runs the shell blocks of a page of the manual as one script, and returns what that prints.
func (u user) runPage(name string, replacements ...string) string {
	u.t.Helper()
	page, err := os.ReadFile(filepath.Join(rig.Root(), "docs", name))
	if err != nil {
		u.t.Fatal(err)
	}
	script := "set -e\ntrap 'kill $(jobs -p) 2> /dev/null || true; wait' EXIT\n"
	for _, block := range shellBlock.FindAllStringSubmatch(string(page), -1) {
		script += strings.NewReplacer(replacements...).Replace(block[1])
	}
	ctx, cancel := context.WithTimeout(u.t.Context(), testenv.Timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-c", script)
	cmd.Dir = u.t.TempDir()
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // so that the trap ends its jobs
	cmd.Env = append(u.command().Env, "no_proxy=*", "PATH="+filepath.Dir(rig.Binary(u.t))+":"+os.Getenv("PATH"))
	out, err := cmd.CombinedOutput()
	if err != nil {
		u.t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

func TestTheExamplesOfShapesWork(t *testing.T) {
	t.Parallel()
	hub, sub := rig.Serve(t), rig.NewSubscriber(t, nil)
	out := newUser(t, hub, "acme").runPage("shapes.md", "http://127.0.0.1:9000", sub.URL)
	for _, want := range []string{`{"id":42,"skus":["a","b"]}`, `{"acknowledged":1,"ignored":[]}`} {
		if !strings.Contains(out, want) {
			t.Errorf("the examples do not print %s:\n%s", want, out)
		}
	}
	if !slices.ContainsFunc(sub.Wait(1), func(r rig.Request) bool { return strings.HasPrefix(string(r.Body), "[{") }) {
		t.Errorf("no batch arrived: %v", sub.Requests())
	}
}

func TestTheTutorialWorksAsWritten(t *testing.T) {
	t.Parallel()
	database, _ := dbtest.Database(t, dbtest.Postgres(t))
	hub, listener := rig.FreeAddr(t), rig.FreeAddr(t)
	out := user{t, []string{"OUTRIDER_URL=http://" + hub, "OUTRIDER_DATA_DIR=outrider-data"}}.runPage("tutorial.md",
		"postgres://postgres@127.0.0.1:5432/shop", "'"+database+"'", "127.0.0.1:8080", hub, "127.0.0.1:9000", listener,
		"outrider serve", "outrider serve --listen "+hub, "outrider listen", "outrider listen --listen "+listener)
	if strings.Count(out, "  verified") != 2 || !strings.Contains(out, "/portal/enter?link=") {
		t.Errorf("the tutorial prints:\n%s", out)
	}
}
