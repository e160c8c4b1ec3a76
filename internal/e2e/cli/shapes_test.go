package cli_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// runPage runs the shell blocks of a page of the manual as one script, and returns what that prints.
func (u user) runPage(name string, replacements ...string) string {
	u.t.Helper()
	page, err := os.ReadFile(filepath.Join(rig.Root(), "docs", name))
	if err != nil {
		u.t.Fatal(err)
	}
	script := "set -e\n"
	for _, block := range shellBlock.FindAllStringSubmatch(string(page), -1) {
		script += strings.NewReplacer(replacements...).Replace(block[1])
	}
	cmd := exec.CommandContext(u.t.Context(), "bash", "-c", script)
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
