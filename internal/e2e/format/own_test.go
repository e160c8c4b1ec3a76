package format

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"hash"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

const ownSecret = "8f742231b10e8888abcd99yyyzzz85a5"

func macOf(h func() hash.Hash, secret, message string) []byte {
	mac := hmac.New(h, []byte(secret))
	mac.Write([]byte(message))
	return mac.Sum(nil)
}

func TestASchemeOfYourOwn(t *testing.T) {
	run := share(t)
	const body = "{\"order\": 42, \"note\": \"{id} {body}\"}\n"
	run("Shopify", func(s scene) {
		sub, _ := s.subscribe(obj{"format": "plain", "secret": ownSecret, "signature": "hmac", "hmac": obj{"header": "X-Shopify-Hmac-Sha256", "encoding": "base64"}})
		r := s.deliver(sub, "application/json", body)
		s.equal("the signature", r.Header.Get("X-Shopify-Hmac-Sha256"), base64.StdEncoding.EncodeToString(macOf(sha256.New, ownSecret, body)))
		s.equal("other signatures", append(named(r, "webhook-sig"), named(r, "x-hub")...), "[]")
	})
	run("Slack, also after a rotation", func(s scene) {
		sub, ep := s.subscribe(obj{"format": "plain", "secret": ownSecret, "signature": "HMAC", "hmac": obj{
			"header": "X-Slack-Signature", "prefix": "v0=", "signed": "v0:{timestamp}:{body}", "timestamp_header": "X-Slack-Request-Timestamp"}})
		for _, secret := range []string{ownSecret, strings.ToUpper(ownSecret)} {
			s.hub.Do(200, "PATCH", ep.Path, obj{"secret": secret})
			r := s.deliver(sub, "application/json", body)
			at := r.Header.Get("X-Slack-Request-Timestamp")
			s.equal("the timestamp", at, r.Header.Get("webhook-timestamp"))
			s.equal("the signature", r.Header.Get("X-Slack-Signature"), fmt.Sprintf("v0=%x", macOf(sha256.New, secret, "v0:"+at+":"+body)))
		}
	})
	run("the URL and the id", func(s scene) {
		sub, _ := s.subscribe(obj{"format": "plain", "secret": ownSecret, "signature": "hmac",
			"hmac": obj{"header": "Authorization", "hash": "SHA-1", "prefix": "t={timestamp},s=", "signed": "{url}{body}{id}"}})
		r := s.deliver(sub, "application/json", body)
		s.equal("the signature", r.Header.Get("Authorization"),
			fmt.Sprintf("t=%s,s=%x", r.Header.Get("webhook-timestamp"), macOf(sha1.New, ownSecret, sub.URL+body+r.Header.Get("webhook-id"))))
	})
	run("renamed headers", func(s scene) {
		sub, _ := s.subscribe(obj{"header_prefix": "Acme", "user_agent": "Acme-Hooks/2.1"})
		r := s.deliver(sub, "application/json", body)
		s.equal("the headers", named(r, "acme-"), "[acme-attempt acme-attempt-id acme-event-type acme-key-ids acme-sequence acme-tenant]")
		s.equal("Outrider's", named(r, "outrider-"), "[]")
		s.equal("the agent", r.Header["User-Agent"], "[Acme-Hooks/2.1]")
	})
	run("refusals", func(s scene) {
		scheme := func(h obj) obj { return obj{"signature": "hmac", "hmac": h} }
		s.refuses("hmac.header", obj{"signature": "hmac"})
		s.refuses("hmac", obj{"hmac": obj{"header": "X-Sig"}})
		s.refuses("hmac.header", scheme(obj{"header": "Content-Length"}))
		s.refuses("hmac.hash", scheme(obj{"header": "X-Sig", "hash": "md5"}))
		s.refuses("hmac.signed", scheme(obj{"header": "X-Sig", "signed": "{timestamp}"}))
		s.refuses("hmac.signed", scheme(obj{"header": "X-Sig", "signed": "{time}.{body}"}))
		s.refuses("hmac.prefix", scheme(obj{"header": "X-Sig", "prefix": "a\r\nb: "}))
		s.refuses("hmac.timestamp_header", scheme(obj{"header": "X-Sig", "timestamp_header": "x-sig"}))
		s.refuses("header_prefix", obj{"header_prefix": "a: b"})
		s.refuses("header_prefix", obj{"header_prefix": "ce"})
		s.refuses("user_agent", obj{"user_agent": "a\nb"})
		s.refuses("headers.acme-tenant", obj{"header_prefix": "Acme-", "headers": obj{"acme-tenant": "x"}})
	})
}

func write(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestEndpointDefaults(t *testing.T) {
	run := share(t, "--config", write(t, "outrider.yaml", `
endpoint-defaults:
  format: plain
  header_prefix: Acme
  signature: hmac
  hmac: {header: X-Acme-Signature}
  retry_all: true
  max_concurrency: 3
  retry_schedule: [1s, 2m]
  headers:
    X-House: "yes"
`))
	run("fill in what is not given", func(s scene) {
		sub, ep := s.subscribe(obj{"max_concurrency": 7, "headers": obj{"X-Own": "1"}, "retry_all": nil})
		r := s.deliver(sub, "application/json", "[1]")
		s.equal("the request", []string{string(r.Body), r.Header.Get("X-House"), r.Header.Get("X-Own"), r.Header.Get("Acme-Event-Type")}, "[[1] yes 1 order.paid]")
		s.equal("the signature", r.Header.Get("X-Acme-Signature"), fmt.Sprintf("%x", macOf(sha256.New, ep.Secret, "[1]")))
		stored := s.hub.Do(200, "GET", ep.Path, nil)
		s.equal("the settings", []any{stored["max_concurrency"], stored["retry_all"], stored["retry_schedule"]}, "[7 true [1s 2m]]")
	})
	run("give way to another scheme", func(s scene) {
		sub, _ := s.subscribe(obj{"signature": "standard"})
		r := s.deliver(sub, "application/json", "[1]")
		s.equal("the signatures", append(named(r, "x-acme"), named(r, "webhook-sig")...), "[webhook-signature]")
	})
}

func TestBadEndpointDefaultsStopTheStart(t *testing.T) {
	t.Parallel()
	for defaults, want := range map[string]string{
		`{"fromat": "plain"}`:             `did you mean "format"`,
		`{"format": "xml"}`:               "is not a format",
		`{"secret": "` + ownSecret + `"}`: "cannot have a default",
		`{"headers": {"Host": "x"}}`:      "sets itself",
	} {
		out, code := rig.Run(t, "serve", "--data-dir", t.TempDir(), "--listen", rig.FreeAddr(t), "--endpoint-defaults", defaults)
		if code != 2 || !strings.Contains(out, want) || strings.Contains(out, ownSecret) {
			t.Errorf("%s: exit code %d: %s", defaults, code, out)
		}
	}
}
