package portal

import (
	"strings"
	"testing"
	"time"

	"golang.org/x/text/language"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

func TestOnlyOriginsReachThePolicy(t *testing.T) {
	got, err := ancestors([]string{" HTTPS://App.example.com/", "https://*.example.com", "http://127.0.0.1:3000"})
	if want := "https://app.example.com https://*.example.com http://127.0.0.1:3000"; got != want || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	for _, bad := range []string{"", "*", "https://*", "example.com", "https://a.example/x", "https://a.example;sandbox", "https://u@a.example", "ftp://a.example"} {
		if got, err := ancestors([]string{bad}); err == nil {
			t.Errorf("%q gives %q", bad, got)
		}
	}
}

func TestText(t *testing.T) {
	greeting := map[string]string{"de": "bezahlt"}
	for _, c := range [][2]string{
		{grouped(1234567), "1,234,567"},
		{grouped(-123), "-123"},
		{percent(99999, 100000), "99.9%"},
		{relative(-90 * time.Second), "1 min ago"},
		{due(-time.Hour), "shortly"},
		{millis(1500), "1.5 s"},
		{sentence(`did you mean "a"?`), `Did you mean "a"?`},
		{sentence("order.paid is deprecated"), "order.paid is deprecated."},
		{indented([]byte(`{"n":1.10,"s":"\u00e9"}`)), "{\n  \"n\": 1.10,\n  \"s\": \"\\u00e9\"\n}"},
		{translated(greeting, []language.Tag{language.MustParse("de-AT")}), "bezahlt"},
		{translated(greeting, []language.Tag{language.English, language.German}), ""},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestAPageHoldsABoundedPartOfAPayload(t *testing.T) {
	deep := strings.Repeat("[", 200) + strings.Repeat("1,", 20_000) + "1" + strings.Repeat("]", 200)
	if got := indented([]byte(deep)); got != deep {
		t.Errorf("a deep payload of %d bytes became %d", len(deep), len(got))
	}
	if got := indented([]byte(strings.Repeat("1", shownJSON+1000))); !strings.HasSuffix(got, "1\n… and 1,000 more bytes") {
		t.Errorf("a long payload ends in %q", got[len(got)-40:])
	}
}

func TestCharts(t *testing.T) {
	buckets := []wire.Bucket{{Attempts: 4, Successes: 3, MeanMS: 10, P50MS: 10, P95MS: 20}, {Attempts: 2, Successes: 2, MeanMS: 40, P50MS: 30, P95MS: 40}, {},
		{Attempts: 2, MeanMS: 20, P50MS: 20, P95MS: 20}}
	success, latency := successChart(periods[0], buckets), latencyChart(periods[0], buckets)
	for _, c := range [][2]string{
		{success.Figure, "62.5%"},
		{success.Layers[0].Path, "M0.15 25.0h.7v75.0h-.7zM1.15 50.0h.7v50.0h-.7z"},
		{success.Layers[1].Path, "M0.15 0.0h.7v25.0h-.7zM3.15 50.0h.7v50.0h-.7z"},
		{latency.Figure, "20 ms"},
		{latency.Layers[0].Path, "M0.5 75.0L1.5 25.0M3.1 50.0h.8"},
		{successChart(periods[0], buckets[2:3]).Caption, "no attempts"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
