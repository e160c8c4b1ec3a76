package demo

import (
	"strings"
	"testing"
)

func TestTallyNoticesEachWayToBeWrong(t *testing.T) {
	good := visit{order: 1, data: "{}", verified: true, status: 200}
	with := func(change func(*visit)) visit {
		v := good
		change(&v)
		return v
	}
	failed := with(func(v *visit) { v.status = 500 })
	for name, c := range map[string]struct {
		visits []visit
		right  bool
	}{
		"delivered":     {[]visit{good}, true},
		"retried":       {[]visit{failed, good}, true},
		"repeated":      {[]visit{good, good}, true},
		"missing":       {nil, false},
		"never taken":   {[]visit{failed}, false},
		"rolled back":   {[]visit{good, with(func(v *visit) { v.order = 2 })}, false},
		"other bytes":   {[]visit{good, with(func(v *visit) { v.data = "{ }" })}, false},
		"bad signature": {[]visit{good, with(func(v *visit) { v.verified = false })}, false},
	} {
		result := count(2, map[int]string{1: "{}"}, [][]visit{{good, good}, c.visits})
		var out strings.Builder
		(&screen{out: &out}).showTally(result)
		if result.right() != c.right || strings.Contains(out.String(), "WRONG") == c.right {
			t.Errorf("%s: %+v is shown as:\n%s", name, result, out.String())
		}
	}
}
