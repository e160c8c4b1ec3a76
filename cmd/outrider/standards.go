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

	"github.com/outrider-webhooks/outrider/internal/api"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/handshake"
	"github.com/outrider-webhooks/outrider/internal/history"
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

// standards is the WebSub hub and the CloudEvents handshake. They and the API need each other, so
// they are made before it and started after.
type standards struct {
	handshakes *handshake.Verifier
	websub     *websub.Hub
	service    *api.Service
}

func (h *hub) newStandards(index *history.History) (*standards, error) {
	s, p := new(standards), h.p
	base, origin := h.identity()
	var err error
	s.handshakes, err = handshake.New(h.broker, h.registry, handshake.Config{
		Origin: cmp.Or(h.WebhookOrigin, origin), BaseURL: base, Master: h.keys, Log: p.log, Metrics: p.ops.Registry,
	})
	if err != nil {
		return nil, config.Usagef("%w", err)
	}
	s.websub, err = websub.New(websub.Deps{
		Broker: h.broker, Registry: h.registry, History: index, Policy: h.policy,
		Reaches: func(r *http.Request, tenant string) (bool, error) { return s.service.Reaches(r, tenant) },
		BaseURL: func(r *http.Request) string { return s.service.BaseURL(r) },
	}, websub.Config{
		MaxLease: h.WebSubMaxLease, MaxSubscriptions: h.WebSubMaxSubscriptions, MaxPending: h.WebSubMaxPending,
		ClientRate: h.WebSubClientRate, CallbackRate: h.WebSubCallbackRate, ClientHeader: h.WebSubClientHeader,
		Log: p.log, Metrics: p.ops.Registry,
	})
	if err != nil {
		return nil, config.Usagef("%w", err)
	}
	return s, nil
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

// startStandards runs both parts, and puts their routes in front of the hub's others.
func (h *hub) startStandards(s *standards, service *api.Service) {
	s.service = service
	h.p.run("handshake", s.handshakes.Run)
	h.stopWebSub = h.p.run("websub", s.websub.Run)
	others := h.routes
	h.routes = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case websub.Serves(r.URL.Path):
			s.websub.ServeHTTP(w, r)
		case strings.HasPrefix(r.URL.Path, handshake.Path):
			s.handshakes.ServeHTTP(w, r)
		default:
			others.ServeHTTP(w, r)
		}
	})
}
