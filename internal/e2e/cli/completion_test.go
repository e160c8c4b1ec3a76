package cli_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestBashCompletes(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("bash"); err != nil {
		testenv.Missing(t, "bash", "apt-get install bash")
	}
	script := file(t, user{t: t}.run("completion", "bash"))
	// The words are split as bash splits them, which is at = too.
	for line, want := range map[string]string{
		"del":                                 "delivery",
		"endpoint re":                         "resume retire replay replays",
		"--log-level debug endpoint ls --cu":  "--cursor",
		"endpoint --tenant acme update --no-": "--no-retry-all --no-ordered --no-verify",
		"delivery list --status d":            "delivered dead",
		"delivery list --status = p":          "pending",
		"endpoint --token-file ":              "",
		"serve --fsync ":                      "always",
		"egress --metrics-l":                  "--metrics-listen",
		"completion z":                        "zsh",
	} {
		const complete = `source "$1"; shift; COMP_WORDS=(outrider "$@"); COMP_CWORD=$#
			fn=$(complete -p outrider); fn=${fn##*-F }; ${fn%% *}; echo "${COMPREPLY[*]}"`
		out, err := exec.Command("bash", append([]string{"-c", complete, "bash", script}, strings.Split(line, " ")...)...).CombinedOutput()
		got := strings.TrimSpace(string(out))
		if err != nil || got != want {
			t.Errorf("outrider %s<TAB> offers %q (%v), want %q", line, got, err, want)
		}
	}
}
