package format

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// runImport requires an exit code, and some words in the output.
func (s scene) runImport(code int, args []string, words ...string) string {
	s.Helper()
	out, got := rig.Run(s, append([]string{"import", "--url", s.hub.URL, "--token", rig.AdminToken}, args...)...)
	for _, word := range append(words, "") {
		if got != code || !strings.Contains(out, word) {
			s.Fatalf("import %v: exit code %d, want %d and %q:\n%s", args, got, code, word, out)
		}
	}
	return out
}

func TestImportAFile(t *testing.T) {
	run := share(t)
	run("a spreadsheet's CSV", func(s scene) {
		sub := rig.NewSubscriber(s, nil)
		text := strings.NewReplacer("TENANT", s.tenant, "SUB", sub.URL, "SECRET", ownSecret, "UNUSED", unusedURL, "\n", "\r\n").Replace("\ufeff" +
			`ID;Customer ID;Webhook URL;Secret;Event Types;Signature;Format;Active;Headers;Created At
7;TENANT;SUB;SECRET;{order.paid,order.sent};github;plain;t;"{""X-Team"": ""a;b""}";2020-01-01
8;TENANT;UNUSED;NULL;other;;;FALSE;;
9;TENANT;ftp://127.0.0.1/x;;;;;;;
7;TENANT;UNUSED;;;;;;;
10;TENANT;UNUSED;;;;;perhaps;;
;;;;;;;;;
`)
		file := write(s.T, "hooks.csv", text)
		s.runImport(1, []string{file, "--dry-run"}, "2 would be created, 0 updated and 3 refused", "line 4: url", "line 5: uid: line 2", "line 6: Active", `"Created At"`)
		s.equal("endpoints after the dry run", len(s.hub.List(s.path("/endpoints"))), 0)
		out := s.runImport(1, []string{file}, "2 created, 0 updated, 3 refused", "whsec_")
		if strings.Contains(out, ownSecret) {
			s.Errorf("the output repeats a secret:\n%s", out)
		}
		s.runImport(1, []string{file}, "0 created, 2 updated, 3 refused")
		s.equal("the inactive one", s.hub.Do(200, "GET", s.path("/endpoints/8"), nil).String("state"), "paused")
		s.equal("the keys", len(s.hub.List(s.path("/endpoints/7/keys"))), 1)
		r := s.deliver(sub, "application/json", "[1]")
		s.equal("the signature", r.Header.Get("X-Hub-Signature-256"), fmt.Sprintf("sha256=%x", macOf(sha256.New, ownSecret, "[1]")))
		s.equal("the header", r.Header.Get("X-Team"), "a;b")
	})
	run("JSON Lines with one URL twice", func(s scene) {
		line := `{"url": "` + unusedURL + `", "eventTypes": ["%s"], "max_concurrency": 2, "description": null}` + "\n"
		file := write(s.T, "hooks.jsonl", fmt.Sprintf(line+"\n{broken\n"+line, "a", "b"))
		s.runImport(1, []string{file}, "line 1: tenant")
		s.runImport(1, []string{file, "--tenant", s.tenant}, "2 created", "line 3: is not a JSON object")
		s.runImport(1, []string{file, "--tenant", s.tenant}, "0 created, 2 updated")
		all := s.hub.List(s.path("/endpoints"))
		s.equal("the endpoints", []any{len(all), all[0]["event_types"], all[1]["event_types"], all[0]["max_concurrency"]}, "[2 [b] [a] 2]")
	})
	run("a JSON array", func(s scene) {
		s.runImport(0, []string{write(s.T, "hooks.json", `[{"tenant": 1234567, "url": "`+unusedURL+`"}]`), "--json"}, `"created":1`, `"tenant":"1234567"`)
	})
	run("files that would lose something", func(s scene) {
		s.runImport(2, []string{write(s.T, "a.csv", "url,hmac_secret\n"+unusedURL+",x\n")}, "name it secret")
		s.runImport(2, []string{write(s.T, "b.csv", "a,b\n1,2\n")}, "no column named url")
		s.runImport(2, []string{write(s.T, "c.csv", "")}, "no endpoints")
	})
}
