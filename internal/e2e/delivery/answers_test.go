package delivery

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestAnswerTable(t *testing.T) {
	run := share(t, "--first-probe", "1h")

	for _, status := range []int{200, 202, 204, 299} {
		run(fmt.Sprint(status, " is delivered"), func(s scene) {
			sub, ep := s.subscribe(rig.Status(status))
			attempts := s.attempts(s.hub.WaitDelivery(ep, s.send(), "delivered"))
			s.equal("attempts", len(attempts), 1)
			s.equal("status", attempts[0].Int("status_code"), status)
			s.equal("attempt id", attempts[0].String("id"), sub.Requests()[0].Header.Get("Outrider-Attempt-Id"))
		})
	}

	elsewhere := rig.NewSubscriber(t, nil)
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		status int
		cause  string
	}{
		"408": {rig.Status(408), 408, ""}, "425": {rig.Status(425), 425, ""}, "500": {rig.Status(500), 500, ""},
		"503 alone": {rig.Status(503), 503, ""}, "503 with junk": {retryAfter(503, "soon"), 503, ""},
		"timeout":  {rig.Hang, 0, "timeout"},
		"hang-up":  {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, 0, "closed"},
		"redirect": {http.RedirectHandler(elsewhere.URL, http.StatusFound).ServeHTTP, 302, "redirect"},
	} {
		run(name+" is retried and opens the breaker", func(s scene) {
			_, ep := s.subscribe(c.answer, often("100ms"), breaker(2, "5m"))
			if name == "timeout" {
				s.patch(ep, obj{"timeout": "100ms"})
			}
			s.failsTwice(ep, c.status, c.cause)
			s.equal("requests that followed a redirect", elsewhere.Count(), 0)
		})
	}
	run("a refused connection is retried and opens the breaker", func(s scene) {
		// The near end of a connection is a port that this test holds and does not listen on.
		conn, err := net.Dial("tcp", rig.NewSubscriber(s, nil).Listener.Addr().String())
		check(s, err)
		defer conn.Close()
		s.failsTwice(s.endpoint("http://"+conn.LocalAddr().String(), often("100ms"), breaker(2, "5m")), 0, "connect")
	})
	run("a TLS error is retried and opens the breaker", func(s scene) {
		sub := rig.NewTLSSubscriber(s, nil)
		s.failsTwice(s.endpoint(sub.URL, often("100ms"), breaker(2, "5m")), 0, "TLS")
		s.equal("requests to a server that is not trusted", sub.Count(), 0)
	})

	for _, status := range []int{429, 503} {
		run(fmt.Sprint(status, " with Retry-After holds the whole endpoint"), func(s scene) {
			sub, ep := s.subscribe(script(retryAfter(status, "1")), often("1ms"), breaker(1, "5m"), obj{"max_concurrency": 1})
			s.burst(3, nil)
			s.waitAll(ep, "delivered", 3)
			requests := sub.Requests()
			s.equal("requests", len(requests), 4)
			s.atLeast("the hold", requests[1].At.Sub(requests[0].At), time.Second)
		})
	}
	const byDate = "a date"
	for value, want := range map[string][2]time.Duration{
		"120": {120 * time.Second, 144 * time.Second}, byDate: {598 * time.Second, 720 * time.Second},
		"86400": {time.Hour, time.Hour}, "99999999999999999999999": {time.Hour, time.Hour}, "0": {},
		"Mon, 02 Jan 2006 15:04:05 GMT": {}, "-1": {}, "1e30": {}, "junk": {}, "": {},
	} {
		run("Retry-After of "+value, func(s scene) {
			sub, ep := s.subscribe(func(w http.ResponseWriter, r *http.Request) {
				retryAfter(429, strings.Replace(value, byDate, time.Now().Add(10*time.Minute).UTC().Format(http.TimeFormat), 1))(w, r)
			}, schedule("100s"))
			d := s.hub.WaitDelivery(ep, s.send(), "retrying")
			s.equal("held", s.get(ep.Path)["held_until"] != nil, want[0] > 0)
			if want[0] == 0 {
				want = [2]time.Duration{100 * time.Second, 120 * time.Second}
			}
			next := s.moment(d, "next_attempt_at")
			if next.Before(sub.Requests()[0].At.Add(want[0]-time.Second)) || next.After(time.Now().Add(want[1])) {
				s.Errorf("the next attempt is in %v, want %v", time.Until(next), want)
			}
		})
	}

	run("410 is dead and disables the endpoint, whose events wait", func(s scene) {
		sub, ep := s.subscribe(script(rig.Status(410)), obj{"retry_all": true})
		s.hub.WaitDelivery(ep, s.send(), "dead")
		s.hub.WaitState(ep, "disabled")
		s.burst(5, nil)
		s.waitAll(ep, "pending", 5)
		s.patch(ep, obj{"description": "an edit is no resume"})
		s.stays(sub, 1)
		s.equal("backlog", s.get(ep.Path).Int("backlog"), 5)
		s.resume(ep)
		s.waitAll(ep, "delivered", 5)
		s.alerted(ep.ID, "endpoint.disabled", 1)
		s.alerted(ep.ID, "delivery.dead", 1)
	})

	for _, status := range []int{400, 405, 422} {
		run(fmt.Sprint(status, " is dead at once"), func(s scene) {
			const body = "not\r\nallowed\r\n\r\nNats-Msg-Id: x\r\n"
			sub, ep := s.subscribe(script(func(w http.ResponseWriter, _ *http.Request) {
				w.WriteHeader(status)
				fmt.Fprint(w, body)
			}), often("1ms"), breaker(1, "5m"))
			d := s.hub.WaitDelivery(ep, s.send(), "dead")
			s.equal("reason", d.String("reason"), fmt.Sprint("HTTP ", status))
			s.equal("stored answer", s.attempts(d)[0].String("response_body"), body)
			s.hub.WaitDelivery(ep, s.send(), "delivered")
			s.equal("requests", sub.Count(), 2)
		})
	}

	run("retry_all retries every 4xx", func(s scene) {
		_, ep := s.subscribe(script(rig.Status(400), rig.Status(401), rig.Status(404)), often("1ms"), obj{"retry_all": true})
		s.equal("attempts", s.hub.WaitDelivery(ep, s.send(), "delivered").Int("attempts"), 4)
		s.alerted(ep.ID, "endpoint.suspended", 0)
	})

	run("a used-up schedule suspends an endpoint where different deliveries fail and none succeeds", func(s scene) {
		_, ep := s.subscribe(rig.Status(500), schedule("100ms", "300ms"))
		s.burst(3, nil)
		s.hub.WaitState(ep, "suspended")
	})
	run("a used-up schedule is dead, and says nothing of the endpoint by itself", func(s scene) {
		sub, ep := s.subscribe(rig.Status(500), schedule("100ms", "300ms"))
		s.contains("reason", s.hub.WaitDelivery(ep, s.send(), "dead").String("reason"), "used up")
		s.equal("state", s.get(ep.Path).String("state"), "active")
		r := sub.Requests()
		s.equal("attempt numbers", headers(r, "Outrider-Attempt"), []int{1, 2, 3})
		s.atLeast("the first wait", r[1].At.Sub(r[0].At), 100*time.Millisecond)
		s.atLeast("the second wait", r[2].At.Sub(r[1].At), 300*time.Millisecond)
	})
	run("a used-up schedule leaves an endpoint active where something succeeded", func(s scene) {
		_, ep := s.subscribe(script(rig.Status(500), rig.Status(200), rig.Status(500)), schedule("1h"))
		poison := s.send()
		d := s.hub.WaitDelivery(ep, poison, "retrying")
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		s.retry(d)
		s.hub.WaitDelivery(ep, poison, "dead")
		s.equal("state", s.get(ep.Path).String("state"), "active")
	})

	for name, chunk := range map[string][]byte{"a flood": bytes.Repeat([]byte("x"), 1<<20), "an endless trickle": []byte("x")} {
		run("200 and then "+name+" is delivered once", func(s scene) {
			sub, ep := s.subscribe(func(w http.ResponseWriter, r *http.Request) {
				for sent := 0; sent < 10<<20 && r.Context().Err() == nil; sent += len(chunk) {
					_, _ = w.Write(chunk) // the sender hangs up
					w.(http.Flusher).Flush()
					time.Sleep(10 * time.Millisecond)
				}
				<-r.Context().Done()
			}, obj{"timeout": "3s"}, often("1ms"))
			kept := s.attempts(s.hub.WaitDelivery(ep, s.send(), "delivered"))[0].String("response_body")
			if kept == "" || len(kept) > 4096 || len(chunk) > 1 && len(kept) != 4096 {
				s.Errorf("%d bytes of the answer were kept", len(kept))
			}
			s.equal("requests", sub.Count(), 1)
		})
	}

	run("each endpoint of an event has its own schedule", func(s scene) {
		var subs []*rig.Subscriber
		var eps []rig.Endpoint
		for _, waits := range []obj{schedule("1ms"), schedule("1ms", "1ms", "1ms"), schedule("1ms", "1ms", "1h")} {
			sub, ep := s.subscribe(rig.Status(500), waits)
			subs, eps = append(subs, sub), append(eps, ep)
		}
		id := s.send()
		s.hub.WaitDelivery(eps[0], id, "dead")
		s.hub.WaitDelivery(eps[1], id, "dead")
		s.waitAttempts(s.hub.WaitDelivery(eps[2], id, "retrying"), 3)
		s.equal("requests", []int{subs[0].Count(), subs[1].Count(), subs[2].Count()}, []int{2, 4, 3})
	})
}

// failsTwice sends an event to an endpoint whose breaker opens after two failures.
func (s scene) failsTwice(ep rig.Endpoint, status int, cause string) {
	s.Helper()
	d := s.waitAttempts(s.hub.WaitDelivery(ep, s.send(), "retrying"), 2)
	s.waitField(ep, "breaker_state", "open")
	s.equal("state", s.get(ep.Path).String("state"), "active")
	attempts := s.attempts(d)
	s.equal("attempts", len(attempts), 2)
	for _, a := range attempts {
		s.equal("status", a.Int("status_code"), status)
		s.contains("error", a.String("error"), cause)
	}
}

// failing answers 500 to the requests whose body has a text.
func failing(text string) http.HandlerFunc { return choosy(http.StatusInternalServerError, text) }
