package cli_test

import (
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestServesHelpIsShortUntilAllIsAskedFor(t *testing.T) {
	t.Parallel()
	brief, _ := rig.Run(t, "serve", "--help")
	all, _ := rig.Run(t, "serve", "--help-all")
	if n := strings.Count(brief, "\n      --"); n != 12 || !strings.Contains(brief, "--help-all") {
		t.Errorf("--help shows %d flags:\n%s", n, brief)
	}
	if !strings.Contains(all, "--consumer-rate") {
		t.Errorf("--help-all says:\n%s", all)
	}
}
