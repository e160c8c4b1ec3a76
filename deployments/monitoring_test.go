package deployments

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os/exec"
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

func TestTheQueriesRunOnAPrometheusThatScrapesARealServe(t *testing.T) {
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

	ask := startPrometheus(t, hub.URL, proxy.URL)
	testenv.Eventually(t, "every rule to be evaluated", func() bool {
		rules := ask("rules")
		return strings.Contains(ask("query?query=outrider_backlog"), `"region":"default"`) &&
			strings.Count(rules, `"health":"ok"`) == strings.Count(read(t, "prometheus/alerts.yaml"), "- alert:")
	})
	for _, query := range dashboardQueries(t) {
		if answer := ask("query?query=" + url.QueryEscape(query)); !strings.Contains(answer, `"status":"success"`) {
			t.Errorf("%s: %s", query, answer)
		}
	}
}

// startPrometheus returns a function that calls its API, and gives "" until it answers.
func startPrometheus(t *testing.T, targets ...string) func(route string) string {
	need(t, "prometheus", "apt-get install prometheus")
	dir, address := t.TempDir(), rig.FreeAddr(t)
	config := fmt.Sprintf("global: {scrape_interval: 500ms, evaluation_interval: 500ms}\nrule_files: [%q]\nscrape_configs: [{job_name: outrider, static_configs: [{targets: [%s]}]}]",
		write(t, dir, "alerts.yaml", read(t, "prometheus/alerts.yaml")), strings.ReplaceAll(`"`+strings.Join(targets, `", "`)+`"`, "http://", ""))
	cmd := exec.Command("prometheus", "--config.file", write(t, dir, "prometheus.yaml", config), "--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", address)
	check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return func(route string) string {
		resp, err := http.Get("http://" + address + "/api/v1/" + route)
		if err != nil {
			return ""
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		return string(body)
	}
}
