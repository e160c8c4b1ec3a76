package deployments

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func dashboardQueries(t testing.TB) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	check(t, json.Unmarshal([]byte(read(t, "grafana/outrider.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$__rate_interval", "1m", "$region", ".*").Replace(target.Expr))
		}
	}
	return queries
}

func TestPrometheusAcceptsTheRulesAndTheDashboardsQueries(t *testing.T) {
	t.Parallel()
	need(t, "promtool", "apt-get install prometheus")
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, query := range dashboardQueries(t) {
		rules += fmt.Sprintf("  - {record: query_%d, expr: %q}\n", i, query)
	}
	run(t, "promtool", "check", "rules", "prometheus/alerts.yaml", write(t, t.TempDir(), "dashboard.yaml", rules))
	run(t, "promtool", "test", "rules", "prometheus/alerts_test.yaml")
}

func TestEveryMetricThatIsNamedExists(t *testing.T) {
	t.Parallel()
	outbox := "sqlite:" + filepath.Join(t.TempDir(), "shop.db")
	run(t, rig.Binary(t), "outbox", "init", "--outbox", outbox)
	proxy := rig.Start(t, "egress", "--allow-cidr", "127.0.0.0/8", "--metrics-listen", "127.0.0.1:0")
	hub := rig.Serve(t, "--outbox", outbox, "--egress-url", proxy.URL)
	ep := hub.Endpoint("acme", rig.NewSubscriber(t, nil).URL, nil)
	hub.WaitDelivery(ep, hub.Send("acme", nil), "delivered")
	proxy.URL = opsURL(t, proxy)

	var metrics string
	testenv.Eventually(t, "the router to measure the regions", func() bool {
		_, ofProxy := proxy.Get("/metrics")
		r, err := hub.Try(http.MethodGet, "/metrics", nil, nil)
		check(t, err)
		metrics = ofProxy + string(r.Body)
		return strings.Contains(metrics, "\noutrider_endpoints_disabled{")
	})
	name, label := regexp.MustCompile(`outrider_\w+`), regexp.MustCompile(`by \((\w+)\)|\{(\w+)=`)
	queries := append(dashboardQueries(t), regexp.MustCompile(`expr: .*`).FindAllString(read(t, "prometheus/alerts.yaml"), -1)...)
	for _, query := range queries {
		for _, metric := range name.FindAllString(query, -1) {
			sample := regexp.MustCompile(`(?m)^` + metric + `[ {].*`).FindString(metrics)
			if sample == "" {
				t.Errorf("there is no metric %s", metric)
				continue
			}
			for _, used := range label.FindAllStringSubmatch(query, -1) {
				if !strings.Contains(sample, used[1]+used[2]+`="`) {
					t.Errorf("%s has no label %s", sample, used[1]+used[2])
				}
			}
		}
	}
	if len(queries) < 30 {
		t.Errorf("found only %d queries", len(queries))
	}
}
