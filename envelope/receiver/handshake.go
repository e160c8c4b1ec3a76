package receiver

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

const wildcard = "*"

// serveCloudEventsHandshake answers the abuse-protection handshake of the CloudEvents webhook
// specification. Consent is the WebHook-Allowed-Origin header, not the status.
func (g *gate) serveCloudEventsHandshake(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("Allow", allowedMethods)
	origin := req.Header.Get("WebHook-Request-Origin")
	if origin == "" {
		return
	}
	if !slices.ContainsFunc(g.cfg.Origins, func(o string) bool { return o == wildcard || strings.EqualFold(o, origin) }) {
		g.cfg.Log.Warn("withheld consent from an origin that is not listed", "origin", origin)
		w.WriteHeader(http.StatusForbidden)
		return
	}
	rate := wildcard
	if g.cfg.RatePerMinute > 0 {
		rate = strconv.Itoa(g.cfg.RatePerMinute)
	}
	w.Header().Set("WebHook-Allowed-Origin", origin)
	w.Header().Set("WebHook-Allowed-Rate", rate)
	g.cfg.Log.Info("gave consent to an origin", "origin", origin, "rate_per_minute", rate)
}

// serveWebSubVerification answers a hub's verification of intent. Anyone can ask a hub to unsubscribe this
// callback, so that is confirmed only for a topic that is no longer listed.
func (g *gate) serveWebSubVerification(w http.ResponseWriter, req *http.Request) {
	query := req.URL.Query()
	// A hub adds its parameters after those that the callback URL already has.
	last := func(name string) string {
		if values := query[name]; len(values) > 0 {
			return values[len(values)-1]
		}
		return ""
	}
	mode, topic, challenge := last("hub.mode"), last("hub.topic"), last("hub.challenge")
	listed, open := slices.Contains(g.cfg.Topics, topic), slices.Contains(g.cfg.Topics, wildcard)

	switch {
	case mode == "denied":
		g.cfg.Log.Warn("a hub denied a subscription", "topic", topic, "reason", last("hub.reason"))
	case topic == "" || challenge == "":
		http.Error(w, "hub.topic and hub.challenge are required", http.StatusBadRequest)
	case mode == "subscribe" && (listed || open), mode == "unsubscribe" && !listed:
		g.cfg.Log.Info("confirmed a request to a hub", "mode", mode, "topic", topic, "lease_seconds", last("hub.lease_seconds"))
		// Anyone can choose the challenge, so these headers keep a browser from running it as a page or a
		// script.
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if _, err := io.WriteString(w, challenge); err != nil {
			g.cfg.Log.Warn("could not answer a hub", "topic", topic, "error", err)
		}
	default:
		g.cfg.Log.Warn("refused to confirm a request to a hub", "mode", mode, "topic", topic)
		w.WriteHeader(http.StatusNotFound)
	}
}
