package delivery

import (
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// startDNS serves the names in a map from name to address, and returns where it listens.
func startDNS(t *testing.T, names *sync.Map) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	started := make(chan struct{})
	server := &dns.Server{PacketConn: conn, NotifyStartedFunc: func() { close(started) }, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		reply, question := new(dns.Msg).SetReply(q), q.Question[0]
		reply.Authoritative = true
		if addr, ok := names.Load(strings.TrimSuffix(question.Name, ".")); !ok {
			reply.Rcode = dns.RcodeNameError
		} else if question.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(addr.(string))}}
		}
		_ = w.WriteMsg(reply) // the resolver asks again
	})}
	go func() { _ = server.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { check(t, server.Shutdown()) })
	return conn.LocalAddr().String()
}

// inside listens on a loopback address that the policy does not allow, and counts connections.
func inside(s scene) (port string, dials *atomic.Int64) {
	l, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		testenv.Missing(s, "the loopback address 127.0.0.2", "sudo ifconfig lo0 alias 127.0.0.2")
	}
	s.Cleanup(func() { l.Close() })
	dials = new(atomic.Int64)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			dials.Add(1)
			conn.Close()
		}
	}()
	return strings.TrimPrefix(l.Addr().String(), "127.0.0.2"), dials
}

func TestEveryRequestPassesThePolicy(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"direct", "through the proxy"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			var names sync.Map
			policy := []string{"--allow-cidr", "127.0.0.1/32", "--allow-http", "--dns-server", startDNS(t, &names)}
			if way != "direct" {
				policy = append(policy, "--egress-url", rig.Start(t, append([]string{"egress"}, policy...)...).URL)
			}
			run := shareHub(t, rig.StartHub(t, nil, "serve", policy...))
			rebound := func(s scene, register func(url string) rig.Endpoint) {
				port, dials := inside(s)
				name := s.tenant + ".example.com"
				names.Store(name, "127.0.0.1")
				ep := register("http://" + name + port)
				names.Store(name, "127.0.0.2")
				s.failsTwice(ep, 0, "denied by egress policy")
				s.contains("a ping", s.hub.Do(200, "POST", ep.Path+"/ping", nil).String("error"), "denied by egress policy")
				s.equal("connections to the second address", dials.Load(), 0)
			}
			run("a name that changes its answer after registration", func(s scene) {
				rebound(s, func(url string) rig.Endpoint { return s.endpoint(url, often("1ms"), breaker(2, "5m")) })
			})
			run("a token URL that does", func(s scene) {
				sub := rig.NewSubscriber(s, nil)
				rebound(s, func(url string) rig.Endpoint {
					return s.endpoint(sub.URL, oauth(s, url), often("1ms"), breaker(2, "5m"))
				})
				s.equal("requests", sub.Count(), 0)
			})
			run("a name that does not resolve is retried until it does", func(s scene) {
				var host atomic.Value
				sub := rig.NewSubscriber(s, func(_ http.ResponseWriter, r *http.Request) { host.Store(r.Host) })
				name := s.tenant + ".example.com"
				ep := s.endpoint(strings.Replace(sub.URL, "127.0.0.1", name, 1), often("1ms"), breaker(2, "5m"))
				s.failsTwice(ep, 0, name)
				names.Store(name, "127.0.0.1")
				s.resume(ep)
				s.waitAll(ep, "delivered", 1)
				s.contains("Host", host.Load().(string), name+":")
			})
		})
	}
}

func TestProxyDownSpendsNoAttempt(t *testing.T) {
	t.Parallel()
	proxy := rig.Start(t, append([]string{"egress"}, rig.Loopback...)...)
	s := newScene(t, rig.Serve(t, "--egress-url", proxy.URL))
	plain, epPlain := s.subscribe(nil, schedule(), breaker(1, "5m"))
	tokens := tokenServer(s)
	_, epOAuth := s.subscribe(nil, schedule(), breaker(1, "5m"), oauth(s, tokens.URL))
	proxy.Stop()
	s.burst(5, nil)
	s.until("several faults", func() bool { return s.hub.Metric("outrider_dispatcher_faults_total") >= 20 })
	status, body := s.hub.Get("/readyz")
	s.equal("readiness", status, http.StatusServiceUnavailable)
	s.contains("readiness", body, "proxy")
	s.hub.Do(503, "POST", epPlain.Path+"/ping", nil)
	s.equal("requests past the proxy", plain.Count()+tokens.Count(), 0)
	proxy.Restart()
	for _, ep := range []rig.Endpoint{epPlain, epOAuth} {
		for _, d := range s.waitAll(ep, "delivered", 5) {
			s.equal("attempts", d.Int("attempts"), 1)
		}
	}
}
