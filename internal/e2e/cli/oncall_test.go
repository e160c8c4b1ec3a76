package cli_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestAnOperatorNeedNotNameTheTenant(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	for _, tenant := range []string{"a", "b", "c", "d", "e"} { // these rank as worse trouble
		ep := hub.Endpoint(tenant, rig.NewSubscriber(t, rig.Status(http.StatusGone)).URL, nil)
		hub.Send(tenant, nil)
		hub.WaitState(ep, "disabled")
	}
	ep := hub.Endpoint("acme", rig.NewSubscriber(t, rig.Status(http.StatusBadRequest)).URL, nil)
	var dead rig.Object
	for range 4 {
		dead = hub.WaitDelivery(ep, hub.Send("acme", nil), "dead")
	}
	u := newUser(t, hub, "")
	for _, args := range [][]string{
		{"delivery", "get", dead.String("id")}, {"endpoint", "get", ep.ID}, {"delivery", "list", "--status", "dead"},
	} {
		if out := u.run(args...); !strings.Contains(out, "acme") {
			t.Errorf("%v says:\n%s", args, out)
		}
	}
	testenv.Eventually(t, "the status to show the endpoint with the most dead letters", func() bool {
		return strings.Contains(u.pipe(nil, "status").stdout, ep.ID)
	})
	u.run("endpoint", "discard", ep.ID, "--dead")
	testenv.Eventually(t, "the dead letters to go", func() bool { return len(hub.List(rig.T("acme")+"/deliveries?status=dead")) == 0 })
	if left := hub.List("/v1/deliveries?status=dead"); len(left) != 5 {
		t.Errorf("%d dead letters of other endpoints are left, want 5", len(left))
	}
}
