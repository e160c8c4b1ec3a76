package portal

import (
	"net/http"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

func (b browser) signInAsOperator(hub *rig.Hub) {
	b.t.Helper()
	b.open(hub.URL + "/portal/login")
	b.set("token", rig.AdminToken)
	b.follow("main form button")
}

func TestAnOperatorFindsADeliveryWithoutItsTenant(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), rig.Serve(t)
	good := hub.Endpoint("fine", rig.NewSubscriber(t, nil).URL, nil)
	bad := hub.Endpoint("acme", rig.NewSubscriber(t, refuse(http.StatusBadRequest, "no such order")).URL, nil)
	hub.WaitDelivery(good, hub.Send("fine", nil), "delivered")
	dead := hub.WaitDelivery(bad, hub.Send("acme", nil), "dead")
	b.signInAsOperator(hub)
	search := hub.URL + "/portal/operator/search"

	b.open(search)
	b.set("status", "dead")
	b.follow("#search")
	b.see("#deliveries", "acme")
	if strings.Contains(b.text("#deliveries"), "fine") {
		t.Error("a delivered one is among the dead letters")
	}
	b.follow("a.row")
	b.see("#timeline", "no such order")

	for id, want := range map[string]string{dead.String("id"): "no such order", bad.ID: bad.ID, dead.String("event_id"): "acme"} {
		b.open(search)
		b.set("id", id)
		b.follow("#search")
		b.see("main", want)
	}
}

// serveWithRejectedRow returns once the relay has reported the row.
func serveWithRejectedRow(t *testing.T, flags ...string) *rig.Hub {
	t.Helper()
	address, db := dbtest.Database(t, dbtest.Postgres(t))
	if out, code := rig.Run(t, "outbox", "init", "--outbox", address); code != 0 {
		t.Fatal(out)
	}
	if _, err := db.Exec(`INSERT INTO outrider_outbox (tenant, type, data) VALUES ('Acme Inc', 'order.paid', '{}')`); err != nil {
		t.Fatal(err)
	}
	hub := rig.Serve(t, append(flags, "--outbox", address)...)
	testenv.Eventually(t, "the relay's report", func() bool {
		outboxes := hub.Do(http.StatusOK, http.MethodGet, "/v1/status", nil).List("outboxes")
		return len(outboxes) > 0 && len(outboxes[0].List("rejected_rows")) > 0
	})
	return hub
}

func TestRejectedOutboxRowsAreShown(t *testing.T) {
	t.Parallel()
	b, hub := newBrowser(t), serveWithRejectedRow(t)
	b.signInAsOperator(hub)
	b.follow(`nav a[href$="/rejected"]`)
	b.see("main", "Acme Inc")
	b.see("main", "outrider outbox rejected")
}
