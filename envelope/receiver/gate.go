package receiver

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

const (
	allowedMethods        = "POST, OPTIONS"
	webSubSignatureHeader = "X-Hub-Signature"
)

// Middleware returns middleware that answers both handshakes, refuses what is not well signed, and
// passes the rest on with its body intact. It stores nothing, so dropping duplicates is left to the
// next handler, and it ignores the fields of cfg from Workers to DrainTimeout.
func Middleware(cfg Config) (func(next http.Handler) http.Handler, error) {
	g, err := newGate(cfg)
	if err != nil {
		return nil, err
	}
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if body, ok := g.admit(w, req); ok {
				verified := *req
				verified.Body = io.NopCloser(bytes.NewReader(body))
				next.ServeHTTP(w, &verified)
			}
		})
	}, nil
}

// gate verifies each request's signature. No body is parsed until it has passed the gate.
type gate struct {
	cfg      Config
	verifier *signature.Verifier // nil when Unverified
}

func newGate(cfg Config) (*gate, error) {
	cfg, err := cfg.withDefaults()
	g := &gate{cfg: cfg}
	if err == nil && !cfg.Unverified {
		g.verifier, err = signature.NewVerifier(cfg.Scheme, cfg.Secrets...)
	}
	if err != nil {
		return nil, fmt.Errorf("receiver: %w", err)
	}
	return g, nil
}

// admit returns the body of a well-signed POST. Any other request it answers itself.
func (g *gate) admit(w http.ResponseWriter, req *http.Request) (body []byte, ok bool) {
	switch {
	case req.Method == http.MethodOptions:
		g.serveCloudEventsHandshake(w, req)
		return nil, false
	case req.Method == http.MethodGet && req.URL.Query().Has("hub.mode"):
		g.serveWebSubVerification(w, req)
		return nil, false
	case req.Method != http.MethodPost:
		w.Header().Set("Allow", allowedMethods)
		http.Error(w, "webhooks are sent with POST", http.StatusMethodNotAllowed)
		return nil, false
	}

	body, err := io.ReadAll(http.MaxBytesReader(w, req.Body, int64(g.cfg.MaxBodyBytes)))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		g.cfg.Log.Warn("refused a webhook that is too large", "remote", req.RemoteAddr, "limit", g.cfg.MaxBodyBytes)
		http.Error(w, fmt.Sprintf("the body is over the limit of %d bytes", g.cfg.MaxBodyBytes), http.StatusRequestEntityTooLarge)
		return nil, false
	}
	if err != nil {
		// Not a 400, which would tell the sender never to try again.
		http.Error(w, "the body did not arrive whole", http.StatusRequestTimeout)
		return nil, false
	}
	if err := g.verify(req.Header, body); err != nil {
		g.cfg.Log.Warn("refused a webhook's signature", "remote", req.RemoteAddr, "error", err)
		w.WriteHeader(http.StatusUnauthorized)
		return nil, false
	}
	return body, true
}

func (g *gate) verify(h http.Header, body []byte) error {
	if g.verifier == nil {
		return nil
	}
	signatures := h.Values(g.cfg.SignatureHeader)
	if len(signatures) == 0 && len(g.cfg.Topics) > 0 {
		signatures = h.Values(webSubSignatureHeader)
	}
	return g.verifier.Verify(signature.Message{
		ID:        h.Get(signature.HeaderID),
		Timestamp: h.Get(signature.HeaderTimestamp),
		Signature: strings.Join(signatures, " "),
		Body:      body,
	}, time.Now())
}
