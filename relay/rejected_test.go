package relay_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
)

func rejected(t testing.TB, admin *relay.Admin) (rows []relay.RejectedRow) {
	for row, err := range admin.Rejected(t.Context()) {
		check(t, err)
		rows = append(rows, row)
	}
	return rows
}

func setsInvalidRowsAside(t *testing.T, s site) {
	g := s.rig(t)
	admin, ctx := g.admin(), t.Context()
	g.run(func(cfg *relay.Config) {
		cfg.Limits.MaxBytes = 1000
		cfg.Validate = func(e *envelope.Event) error {
			if e.Type() == "strict" && string(e.Data()) == "{}" {
				return &envelope.Error{Field: "data", Reason: "lacks “order”"}
			}
			return nil
		}
	})
	g.insert("before")
	g.drained()

	big := `"` + noise(5000) + `"`
	bad := []struct{ tenant, kind, data, extensions, reason string }{
		{"acme", "json", `{"a":`, "", "data"},
		{"no spaces\x1b", "tenant", "{}", "", "not a tenant name"},
		{"_system", "system", "{}", "", "own alerts"},
		{"acme", "large", big, "", "5002 bytes is over the limit of 1000"},
		{"acme", "strict", "{}", "", "lacks"},
		{"acme", "extensions", "{}", "[1]", "must be a JSON object"},
		{"acme", "", "{}", "", "type"},
	}
	for _, row := range bad {
		g.exec("INSERT INTO outrider_outbox (tenant, type, data, extensions) VALUES (?, ?, ?, ?)", row.tenant, row.kind, row.data, row.extensions)
	}
	g.insert("after")
	g.drained()
	g.wantTypes("before", "after")

	rows := rejected(t, admin)
	if len(rows) != len(bad) {
		t.Fatalf("%d rows are rejected, want %d", len(rows), len(bad))
	}
	alerted := map[string]model.Alert{}
	for _, alert := range g.alerts(len(bad)) {
		alerted[alert.Data.Row] = alert
	}
	for i, want := range bad {
		got := must(admin.Row(ctx, rows[i].ID))(t)
		if got.Tenant != want.tenant || string(got.Data) != want.data || rows[i].DataSize != int64(len(want.data)) || !strings.Contains(got.Reason, want.reason) {
			t.Errorf("row %q was kept as tenant %q, data %.20q, reason %q", want.kind, got.Tenant, got.Data, got.Reason)
		}
		if alert := alerted[fmt.Sprint(got.ID)]; alert.Type != "outrider.outbox.rejected" || !strings.Contains(alert.Data.Reason, want.reason) {
			t.Errorf("row %q raised %+v", want.kind, alert)
		}
	}

	const edited = `{"a": 1.10}`
	check(t, admin.Mend(ctx, rows[0].ID, relay.Change{Column: "data", Value: edited}))
	check(t, admin.Mend(ctx, rows[1].ID, relay.Change{Column: "tenant", Value: "acme"}))
	check(t, admin.Discard(ctx, rows[2].ID))
	wantError(t, admin.Requeue(ctx, rows[2].ID), "no rejected row")
	wantError(t, admin.Mend(ctx, rows[0].ID, relay.Change{Column: "reason = ''; --"}), "no column")
	if n := must(admin.RequeueAll(ctx))(t); n != 6 {
		t.Errorf("requeued %d rows, want 6", n)
	}
	g.wantTypes("before", "after", "json", "tenant")
	if e := g.seen[2]; e.ID != rows[0].EventID || string(must(e.Envelope())(t).Data()) != edited {
		t.Errorf("the mended row %s became %s", rows[0].EventID, e.Bytes)
	}

	// The four that were not mended are rejected again, each with a new alert.
	g.alerts(len(bad) + 4)
	testenv.Eventually(t, "the others to be rejected again", func() bool {
		return g.number("SELECT count(*) FROM outrider_outbox_rejected WHERE requeued = 1") == 0
	})
	if n := must(admin.DiscardAll(ctx))(t); n != 4 {
		t.Errorf("discarded %d rows, want 4", n)
	}
}
