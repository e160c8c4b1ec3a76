package delivery

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

// raw starts a subscriber that reads each request and has answer write whatever it likes. The
// connection is closed when answer returns false. n counts the connection's requests from 0.
func (s scene) raw(answer func(conn net.Conn, n int) (keep bool)) (url string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(s, err)
	s.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				for reader, n := bufio.NewReader(conn), 0; ; n++ {
					r, err := http.ReadRequest(reader)
					if err != nil {
						return
					}
					if _, err := io.Copy(io.Discard, r.Body); err != nil || !answer(conn, n) {
						return
					}
				}
			}()
		}
	}()
	return "http://" + listener.Addr().String()
}

func TestAKnownOutcomeIsFinal(t *testing.T) {
	run := share(t)

	run("a request that is lost on a reused connection goes again and spends nothing", func(s scene) {
		ep := s.endpoint(s.raw(func(conn net.Conn, n int) bool {
			if n == 0 {
				fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
			}
			return n == 0
		}), schedule(), breaker(1, "5m"))
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		attempts := s.attempts(s.hub.WaitDelivery(ep, s.send(), "delivered"))
		s.equal("attempts", len(attempts), 2)
		s.contains("error", attempts[0].String("error"), "reused connection")
		s.burst(30, nil)
		s.waitAll(ep, "delivered", 32)
	})

	for name, text := range map[string]string{
		"a header line with no colon": "HTTP/1.1 200 OK\r\nno colon here\r\nContent-Length: 0\r\n\r\n",
		"no length, and no end":       "HTTP/1.1 200 OK\r\n\r\n",
		"a header that never ends":    "HTTP/1.1 200 OK\r\nServer: x",
		"two lengths":                 "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
		"a broken chunk":              "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
		"an interim answer first":     "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200\nContent-Length: 0\n\n",
	} {
		// With one request at a time, the last would not be sent within the test if each held its slot until the timeout.
		run("200 with "+name+" is delivered once, and frees its slot", func(s scene) {
			var requests atomic.Int64
			ep := s.endpoint(s.raw(func(conn net.Conn, _ int) bool {
				requests.Add(1)
				fmt.Fprint(conn, text)
				return true
			}), obj{"timeout": "60s", "max_concurrency": 1}, schedule())
			s.burst(4, nil)
			s.waitAll(ep, "delivered", 4)
			s.equal("requests", requests.Load(), 4)
		})
	}
}

func TestAnAttemptHoldsWhatIsNeededToDebugIt(t *testing.T) {
	run := share(t)

	run("a redirect's target", func(s scene) {
		sub, ep := s.subscribe(http.RedirectHandler("/moved/here", http.StatusTemporaryRedirect).ServeHTTP, schedule("1h"))
		a := s.attempts(s.hub.WaitDelivery(ep, s.send(), "retrying"))[0]
		s.equal("target", a.String("redirect_to"), sub.URL+"/moved/here")
		s.equal("requests", sub.Count(), 1)
	})

	run("headers with no credentials, and a compressed body as text", func(s scene) {
		const token, key = "token-that-is-secret", "key-that-is-secret"
		s.hub.Secret(token, key, "cookie-that-is-secret")
		sub, ep := s.subscribe(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			w.Header().Set("X-Request-Id", "r-42")
			w.Header().Set("Set-Cookie", "session=cookie-that-is-secret")
			w.WriteHeader(http.StatusBadGateway)
			zipped := gzip.NewWriter(w)
			fmt.Fprint(zipped, "upstream is down ", strings.Repeat("x", 1<<20))
			_ = zipped.Close() // the sender may have hung up
		}, schedule("1h"), obj{"auth": obj{"bearer": token}, "headers": obj{"X-Api-Key": key}})
		a := s.attempts(s.hub.WaitDelivery(ep, s.send(), "retrying"))[0]
		s.contains("url", a.String("url"), sub.URL)
		s.contains("body", a.String("response_body"), "upstream is down")
		if len(a.String("response_body")) > 4096 || strings.Contains(fmt.Sprint(a), "that-is-secret") {
			s.Errorf("the attempt is %.1000v", a)
		}
		s.contains("request headers", fmt.Sprint(a["request_headers"]), sub.Requests()[0].Header.Get("webhook-id"))
		s.contains("response headers", fmt.Sprint(a["response_headers"]), "r-42")
	})

	run("little of a success", func(s scene) {
		_, ep := s.subscribe(nil)
		a := s.attempts(s.hub.WaitDelivery(ep, s.send(), "delivered"))[0]
		s.equal("headers", []any{a["request_headers"], a["response_headers"]}, []any{nil, nil})
	})

	run("a token from a server that takes only Basic and says text/plain", func(s scene) {
		issuer := rig.NewSubscriber(s, func(w http.ResponseWriter, r *http.Request) {
			if id, secret, _ := r.BasicAuth(); id != "shop" || secret != "client-secret-1" {
				w.WriteHeader(http.StatusBadRequest)
				return
			}
			w.Header().Set("Content-Type", "text/plain")
			fmt.Fprint(w, `{"access_token": "issued", "token_type": "bearer", "expires_in": 3600}`)
		})
		sub, ep := s.subscribe(nil, schedule(), obj{"auth": obj{"oauth2": obj{"token_url": issuer.URL, "client_id": "shop", "client_secret": "client-secret-1"}}})
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		s.equal("token", sub.Requests()[0].Header.Get("Authorization"), "Bearer issued")
	})
}
