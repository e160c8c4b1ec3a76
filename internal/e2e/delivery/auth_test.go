package delivery

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// tokenServer hands out token1, token2 and so on.
func tokenServer(s scene) *rig.Subscriber {
	var n atomic.Int64
	return rig.NewSubscriber(s, func(w http.ResponseWriter, r *http.Request) {
		if id, secret, _ := r.BasicAuth(); id != "shop" || secret != "the-client-secret" || r.FormValue("grant_type") != "client_credentials" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"access_token":"token%d","token_type":"bearer","expires_in":3600}`, n.Add(1))
	})
}

func oauth(s scene, tokenURL string) obj {
	s.hub.Secret("the-client-secret")
	return obj{"auth": obj{"oauth2": obj{"token_url": tokenURL, "client_id": "shop", "client_secret": "the-client-secret", "scopes": []string{"hooks"}}}}
}

func TestSubscriberAuthentication(t *testing.T) {
	run := share(t)

	run("a password in the URL becomes Basic and is masked", func(s scene) {
		s.hub.Secret("p%40ssw0rd-in-url", "p@ssw0rd-in-url")
		sub := rig.NewSubscriber(s, script(rig.Status(500)))
		ep := s.endpoint(strings.Replace(sub.URL, "//", "//u:p%40ssw0rd-in-url@", 1), often("1ms"))
		d := s.hub.WaitDelivery(ep, s.send(), "delivered")
		user, password, _ := (&http.Request{Header: sub.Requests()[0].Header}).BasicAuth()
		s.equal("credentials", user+" "+password, "u p@ssw0rd-in-url")
		s.contains("URL", s.get(ep.Path).String("url"), "//u:***@")
		s.equal("shown", strings.Contains(fmt.Sprint(s.get(ep.Path), s.attempts(d)), "ssw0rd"), false)
	})

	for want, auth := range map[string]obj{
		"Basic c2hvcDp0aGUtYmFzaWMtcGFzc3dvcmQ=": {"basic": obj{"username": "shop", "password": "the-basic-password"}},
		"Bearer the-bearer-token":                {"bearer": "the-bearer-token"},
	} {
		run(strings.Fields(want)[0]+" and static headers are sent and never shown", func(s scene) {
			s.hub.Secret("the-basic-password", "the-bearer-token", "the-api-key-value")
			sub, ep := s.subscribe(nil, obj{"auth": auth, "headers": obj{"X-Api-Key": "the-api-key-value"}})
			s.send()
			h := sub.Wait(1)[0].Header
			s.equal("headers", append(h.Values("Authorization"), h.Get("X-Api-Key")), []string{want, "the-api-key-value"})
			s.equal("shown", strings.Contains(fmt.Sprint(s.get(ep.Path)), "the-"), false)
		})
	}

	run("a header cannot replace the signature or the framing", func(s scene) {
		sub := rig.NewSubscriber(s, nil)
		for _, name := range []string{"Webhook-Signature", "webhook-id", "content-length", "Transfer-Encoding", "Host", "Outrider-Attempt", "Content-Type"} {
			r, err := s.hub.Try("POST", rig.T(s.tenant)+"/endpoints", nil, obj{"url": sub.URL, "headers": obj{name: "1"}})
			check(s, err)
			s.equal("the class of the status for "+name, r.Status/100, 4)
		}
	})

	run("an OAuth2 token is cached, and refreshed once on a 401", func(s scene) {
		tokens := tokenServer(s)
		sub, ep := s.subscribe(nil, oauth(s, tokens.URL))
		s.burst(30, nil)
		s.waitAll(ep, "delivered", 30)
		s.equal("token requests", tokens.Count(), 1)
		s.contains("the token request", string(tokens.Requests()[0].Body), "scope=hooks")

		sub.Answer(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") != "Bearer token2" {
				w.WriteHeader(http.StatusUnauthorized)
			}
		})
		s.burst(30, nil)
		for _, d := range s.waitAll(ep, "delivered", 60) {
			s.equal("attempts", d.Int("attempts"), 1)
		}
		s.equal("token requests", tokens.Count(), 2)

		sub.Answer(rig.Status(401))
		before := sub.Count()
		s.hub.WaitDelivery(ep, s.send(), "retrying")
		s.equal("tokens tried", headers(sub.Requests()[before:before+2], "Authorization"), "[Bearer token2 Bearer token3]")
	})

	run("a token server that fails is a failed attempt that quotes nothing", func(s scene) {
		tokens := rig.NewSubscriber(s, func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "bad the-client-secret", http.StatusBadRequest)
		})
		sub, ep := s.subscribe(nil, oauth(s, tokens.URL), often("1ms"), breaker(2, "5m"))
		s.failsTwice(ep, 0, "OAuth2 token: HTTP 400")
		s.equal("requests", sub.Count(), 0)
	})

	run("a client certificate is shown by its own endpoint only", func(s scene) {
		public, private, err := ed25519.GenerateKey(nil)
		check(s, err)
		template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
		der, err := x509.CreateCertificate(nil, template, template, public, private)
		check(s, err)
		cert, err := x509.ParseCertificate(der)
		check(s, err)
		key, err := x509.MarshalPKCS8PrivateKey(private)
		check(s, err)
		encode := func(kind string, der []byte) string {
			return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
		}

		sub := httptest.NewUnstartedServer(rig.Status(200))
		sub.TLS, sub.Config.ErrorLog = &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool()}, log.New(io.Discard, "", 0)
		sub.TLS.ClientCAs.AddCert(cert)
		sub.StartTLS()
		defer sub.Close()
		ca := encode("CERTIFICATE", sub.Certificate().Raw)
		ep := s.endpoint(sub.URL, obj{"auth": obj{"ca": ca, "client_cert": encode("CERTIFICATE", der), "client_key": encode("PRIVATE KEY", key)}})
		s.hub.WaitDelivery(ep, s.send(), "delivered")

		// The first endpoint's connection and TLS session are still there to be misused.
		other := newScene(s.T, s.hub)
		other.failsTwice(other.endpoint(sub.URL, obj{"auth": obj{"ca": ca}}, often("1ms"), breaker(2, "5m")), 0, "")
	})
}
