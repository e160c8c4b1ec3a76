package main

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/net/idna"

	"github.com/outrider-webhooks/outrider/internal/handshake"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/websub"
)

// StandardsFlags are the settings of the WebSub hub and of the CloudEvents handshake.
type StandardsFlags struct {
	WebhookOrigin          string        `placeholder:"NAME" help:"The DNS name by which this sender asks for consent in the CloudEvents handshake. Default: the host of --public-url, or else of this machine."`
	WebSubMaxLease         time.Duration `name:"websub-max-lease" group:"WebSub" default:"10d" help:"Longest lease, and the one granted if none is asked for."`
	WebSubMaxSubscriptions int           `name:"websub-max-subscriptions" group:"WebSub" default:"1000" help:"Most subscriptions to one topic."`
	WebSubMaxPending       int           `name:"websub-max-pending" group:"WebSub" default:"1000" help:"Most requests that await verification on one hub."`
	WebSubClientRate       int           `name:"websub-client-rate" group:"WebSub" default:"300" help:"Requests a minute that one address may make of one hub. It may read topics ten times as often."`
	WebSubCallbackRate     int           `name:"websub-callback-rate" group:"WebSub" default:"120" help:"Requests a minute that one hub takes for one callback host."`
	WebSubClientHeader     string        `name:"websub-client-header" group:"WebSub" placeholder:"NAME" help:"Header in which your reverse proxy gives the client's address, such as X-Forwarded-For. Default: the peer's address counts."`
}

func (h *hub) newHandshakes() (*handshake.Verifier, error) {
	base, origin := h.identity()
	return handshake.New(h.broker.Control, h.registry, handshake.Config{
		Origin: cmp.Or(h.WebhookOrigin, origin), BaseURL: base, Master: h.keys, Log: h.p.log, Metrics: h.p.ops.Registry,
	})
}

func (h *hub) newWebSub(svc *service.Service) (*websub.Hub, error) {
	return websub.New(websub.Deps{Service: svc, Control: h.broker.Control, Policy: h.policy}, websub.Config{
		MaxLease: h.WebSubMaxLease, MaxSubscriptions: h.WebSubMaxSubscriptions, MaxPending: h.WebSubMaxPending,
		ClientRate: h.WebSubClientRate, CallbackRate: h.WebSubCallbackRate, ClientHeader: h.WebSubClientHeader,
		Log: h.p.log, Metrics: h.p.ops.Registry,
	})
}

// identity is where subscribers can call this hub back, if that is known, and its name.
func (h *hub) identity() (base, origin string) {
	if u, err := url.Parse(h.PublicURL); err == nil && u.Hostname() != "" {
		origin, _ = idna.ToASCII(u.Hostname()) // a bad name is refused as an origin
		return strings.TrimRight(h.PublicURL, "/"), origin
	}
	addr, ok := h.listener.Addr().(*net.TCPAddr)
	if ok && addr.IP.IsLoopback() {
		return h.url, "localhost"
	}
	if ok && !addr.IP.IsUnspecified() {
		base = h.url
	}
	origin, _ = os.Hostname() // a machine without a name is localhost
	return base, cmp.Or(origin, "localhost")
}

// withStandards serves the routes of WebSub and of the handshake, and leaves all else to rest.
func withStandards(rest http.Handler, webSub *websub.Hub, handshakes *handshake.Verifier) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case websub.Serves(r.URL.Path):
			webSub.ServeHTTP(w, r)
		case strings.HasPrefix(r.URL.Path, handshake.Path):
			handshakes.ServeHTTP(w, r)
		default:
			rest.ServeHTTP(w, r)
		}
	})
}
