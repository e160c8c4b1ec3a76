package handshake

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// Path starts every callback's route.
const Path = "/handshake/"

// proof is the secret part of a callback URL. Every hub can compute it, and it changes with the
// endpoint's URL, so an earlier subscriber cannot consent for a later one.
func proof(key registry.SealKey, ep *model.Endpoint) string {
	mac := hmac.New(sha256.New, key[:])
	fmt.Fprintf(mac, "outrider handshake %s %d", ep.ID, ep.Target)
	return hex.EncodeToString(mac.Sum(nil))
}

func (v *Verifier) callbackURL(ep *model.Endpoint) string {
	if v.cfg.BaseURL == "" {
		return ""
	}
	return v.cfg.BaseURL + Path + ep.ID + "/" + proof(v.cfg.Master[0], ep)
}

func (v *Verifier) proves(given string, ep *model.Endpoint) bool {
	return ep.Verify && slices.ContainsFunc(v.cfg.Master, func(key registry.SealKey) bool {
		return hmac.Equal([]byte(given), []byte(proof(key, ep)))
	})
}

// ServeHTTP takes a subscriber's call as its consent. A later call changes the rate.
func (v *Verifier) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.Method != http.MethodGet && r.Method != http.MethodPost {
		w.Header().Set("Allow", "GET, POST")
		http.Error(w, "consent is given with GET or POST", http.StatusMethodNotAllowed)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), 20*time.Second)
	defer cancel()
	id, given, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, Path), "/")
	var malformed error
	ep, err := v.reg.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
		if !v.proves(given, ep) {
			return registry.ErrNotFound
		}
		origin := v.cfg.Origin
		wanted := wantedRate(ep)
		if ep.Consent != nil {
			origin = ep.Consent.Origin
			wanted = ep.Consent.PerMinute
		} else if ep.Handshake != nil {
			origin = ep.Handshake.Origin // another hub may have asked
		}
		ep.Consent, malformed = granted(r.Header, origin, wanted)
		ep.Handshake = nil
		return malformed
	})
	switch {
	case malformed != nil:
		http.Error(w, malformed.Error(), http.StatusBadRequest)
	case errors.Is(err, registry.ErrNotFound):
		http.Error(w, "this callback is unknown, or its endpoint has since changed; use the one of the latest OPTIONS request", http.StatusNotFound)
	case err != nil:
		w.Header().Set("Retry-After", "1")
		http.Error(w, "the consent cannot be stored now; try again", http.StatusServiceUnavailable)
	default:
		v.results.WithLabelValues("called_back").Inc()
		v.cfg.Log.Info("handshake", "tenant", ep.Tenant, "endpoint", id, "result", "called_back")
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintf(w, "Consent is recorded: %s will now send events to this endpoint.\n", ep.Consent.Origin)
	}
}
