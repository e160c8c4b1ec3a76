package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/bench"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestBenchCountsEveryDelivery(t *testing.T) {
	t.Parallel()
	out, err := rig.Command(t, "bench", "--scenario", "fanout,proxy", "--fsync", "1s", "--scale", "0.004", "--json").Output()
	check(t, err)
	var report bench.Report
	check(t, json.Unmarshal(out, &report))
	if len(report.Results) != 2 {
		t.Fatalf("got %s", out)
	}
	for i, want := range []int{400, 200} {
		if r := report.Results[i]; r.Deliveries != want || r.Duplicates != 0 || r.Share != r.Rate/r.Baseline {
			t.Errorf("want %d deliveries, each once, set against a baseline: %+v", want, r)
		}
	}
	if text, code := rig.Run(t, "bench", "--scenario", "fan-out"); code != 2 || !strings.Contains(text, "fanout") {
		t.Errorf("an unknown scenario: exit %d: %s", code, text)
	}
}
