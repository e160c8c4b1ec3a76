package websub

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

const (
	formType = "application/x-www-form-urlencoded"
	maxForm  = 32 << 10
)

// refusal is an error that the caller may read.
type refusal struct {
	status     int
	text       string
	retryAfter int
}

func (r *refusal) Error() string { return r.text }

func refuse(status int, format string, args ...any) *refusal {
	return &refusal{status: status, text: fmt.Sprintf(format, args...)}
}

// fail responds in plain text, as the specification asks, and returns the status.
func (h *Hub) fail(w http.ResponseWriter, err error) int {
	var (
		r       *refusal
		refused *service.Error
	)
	switch {
	case errors.As(err, &r):
	case errors.As(err, &refused):
		r = &refusal{web.Status(refused.Kind), refused.Error(), web.RetryAfter(refused)}
	default:
		if !errors.Is(err, context.Canceled) {
			h.logFailure("cannot answer a WebSub request", err)
		}
		r = &refusal{http.StatusServiceUnavailable, "the store cannot be read now; try again", 1}
	}
	if r.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(r.retryAfter))
	}
	http.Error(w, r.text, r.status)
	return r.status
}

// serveHub responds before it looks the topic up, so the response does not reveal whether it exists.
func (h *Hub) serveHub(w http.ResponseWriter, r *http.Request) {
	req, err := h.admit(w, r)
	status := http.StatusAccepted
	switch {
	case err != nil:
		status = h.fail(w, err)
	case req.mode == publish: // each event was distributed when it was accepted
		status = http.StatusNoContent
		w.WriteHeader(status)
	default:
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(status)
		_ = http.NewResponseController(w).Flush() // the response must precede the verification; it fails only if the client has gone
		h.tasks <- task{key: taskKey(req.topic, req.callback), run: func(ctx context.Context) {
			defer h.pending.leave(req.sender)
			h.verifications.WithLabelValues(h.process(ctx, req)).Inc()
		}}
	}
	h.requests.WithLabelValues(strconv.Itoa(status)).Inc()
}

// admit reads a request. One that needs verifying has a place in h.pending when it is returned.
func (h *Hub) admit(w http.ResponseWriter, r *http.Request) (req request, err error) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return req, refuse(http.StatusMethodNotAllowed, "this is a WebSub hub; POST a form with hub.mode, hub.topic and hub.callback")
	}
	sender := clientOf(r, h.cfg.ClientHeader)
	if err := h.clients.check(sender, "from one address"); err != nil {
		return req, err
	}
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != formType && kind != "" {
		return req, refuse(http.StatusUnsupportedMediaType, "the body must be a form; send it as %s", formType)
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxForm))
	var tooLarge *http.MaxBytesError
	if errors.As(err, &tooLarge) {
		return req, refuse(http.StatusRequestEntityTooLarge, "the form is over the limit of %d bytes", maxForm)
	} else if err != nil {
		return req, badRequest("the form did not arrive whole; send it again")
	}
	if req, err = parseRequest(string(body), h.baseURL(r), h.cfg.MaxLease); err != nil || req.mode == publish {
		return req, err
	}
	host, err := h.checkCallback(r.Context(), req.callback)
	if err != nil {
		return req, err
	}
	req.sender = sender
	req.withToken, err = h.hasToken(r, req.topic.Tenant)
	if err != nil {
		return req, err
	}
	if req.withToken {
		// Requests with a token have their own bucket. Otherwise strangers who name the same host could
		// use up its limit and keep its owner from renewing.
		host += " " + req.topic.Tenant
	}
	if err := h.hosts.check(host, "for one callback host"); err != nil {
		return req, err
	}
	return req, h.pending.enter(sender)
}

// checkCallback applies the egress policy to the scheme and to a literal address, and returns the
// host. A host name is checked only when the dispatcher dials it, because a refusal here would tell
// strangers which names resolve to internal addresses.
func (h *Hub) checkCallback(ctx context.Context, callback string) (string, error) {
	u, err := url.Parse(callback)
	if err != nil {
		return "", badRequest("hub.callback is not a URL")
	}
	if _, notLiteral := netip.ParseAddr(u.Hostname()); notLiteral != nil {
		err = h.deps.Policy.CheckScheme(u.Scheme)
	} else {
		_, err = h.deps.Policy.CheckURL(ctx, callback)
	}
	if err != nil {
		return "", badRequest("hub.callback: %v", err)
	}
	return hostOf(u), nil
}
