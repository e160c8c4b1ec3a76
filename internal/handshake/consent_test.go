package handshake

import (
	"math"
	"net/http"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

func TestParseConsent(t *testing.T) {
	const refused, wanted = -1, 90
	for _, c := range []struct {
		status       int
		origin, rate string
		want         int
	}{
		{200, "", "", refused},
		{200, "", "60", refused},
		{0, "", "", refused},
		{200, "example.com", "*", refused},
		{200, "hooks.example.com.evil.test", "*", refused},
		{200, "*", "0", refused},
		{200, "*", "-1", refused},
		{200, "*", "1.5", refused},
		{200, "*", "*", 0},
		{204, "HOOKS.example.com", "60", 60},
		{405, "*", "", wanted},
		{200, "*", "99999999999999999999", math.MaxInt32},
	} {
		header := http.Header{}
		header.Set(allowedOrigin, c.origin)
		header.Set(allowedRate, c.rate)
		consent, err := parseConsent(model.Response{Attempt: model.Attempt{StatusCode: c.status}, Header: header}, "hooks.example.com", wanted)
		got := refused
		if err == nil {
			got = consent.PerMinute
		}
		if got != c.want {
			t.Errorf("%+v: got %d (%v)", c, got, err)
		}
	}
}

func TestBackoff(t *testing.T) {
	for refusals, want := range map[int]time.Duration{1: 2 * time.Second, 3: 18 * time.Second, 8: time.Hour, 100_000: time.Hour} {
		if got := backoff(refusals); got != want {
			t.Errorf("after %d: %v, want %v", refusals, got, want)
		}
	}
}

func TestProofOutlivesARotationOnly(t *testing.T) {
	old, ep := registry.NewSealKey(), model.Endpoint{ID: "ep_1", Verify: true}
	v, given := &Verifier{cfg: Config{Master: registry.Keyring{registry.NewSealKey(), old}}}, proof(old, &ep)
	if !v.proves(given, &ep) {
		t.Error("a proof under the spare key is refused")
	}
	for _, other := range []model.Endpoint{{ID: "ep_2", Verify: true}, {ID: "ep_1", Verify: true, Target: 1}, {ID: "ep_1"}} {
		if v.proves(given, &other) {
			t.Errorf("the proof holds for %s, target %d, verify %t", other.ID, other.Target, other.Verify)
		}
	}
}
