package websub

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	subscribe   = "subscribe"
	unsubscribe = "unsubscribe"
	publish     = "publish"

	maxURL    = 2048
	maxSecret = 199
	// maxVerifyToken leaves room for the rest of the verification's URL under servers' usual limit of 8 KiB.
	maxVerifyToken = 1024
)

// request is a well-formed request to the hub.
type request struct {
	mode  string
	topic service.TopicRef
	// topicURL is as the subscriber wrote it, which is what it will look for in the verification.
	topicURL string
	callback string
	secret   string
	lease    time.Duration
	// verifyToken is from PubSubHubbub 0.3. Its subscribers refuse a verification that does not repeat it.
	verifyToken string

	// base is the hub's address, sender the client's, and withToken whether it reaches the tenant.
	base, sender string
	withToken    bool
}

func (req request) subscription() service.Subscription {
	return service.Subscription{
		Topic:     req.topic,
		Callback:  req.callback,
		Secret:    req.secret,
		WithToken: req.withToken,
		TopicURL:  req.base + wire.TopicPath(req.topic.Tenant, req.topic.Name),
		HubURL:    req.base + wire.HubPath,
	}
}

func badRequest(format string, args ...any) error {
	return refuse(http.StatusBadRequest, format, args...)
}

// parseRequest reads a form that was posted to the hub at base. No error quotes it.
func parseRequest(body, base string, maxLease time.Duration) (request, error) {
	form, err := url.ParseQuery(strings.ReplaceAll(body, ";", "%3B"))
	if err != nil {
		return request{}, badRequest("the form is malformed; percent-encode each value")
	}
	req := request{mode: form.Get("hub.mode"), topicURL: form.Get("hub.topic"), base: base}
	if req.mode != subscribe && req.mode != unsubscribe && req.mode != publish {
		return req, badRequest("hub.mode must be subscribe or unsubscribe")
	}
	if req.mode == publish {
		req.topicURL = cmp.Or(req.topicURL, form.Get("hub.url"))
	}
	var ok bool
	req.topic, ok = parseTopic(req.topicURL, base)
	if !ok {
		return req, badRequest("hub.topic must be a topic of this hub, such as %s", base+wire.TopicPath("TENANT", "NAME"))
	}
	if req.mode == publish {
		return req, nil
	}
	req.callback, _, _ = strings.Cut(decodeUnreserved(form.Get("hub.callback")), "#")
	if u, err := url.Parse(req.callback); err != nil || u.Hostname() == "" || len(req.callback) > maxURL || !utf8.ValidString(req.callback) {
		return req, badRequest("hub.callback must be a URL such as https://example.com/hook, of at most %d bytes", maxURL)
	}
	req.verifyToken = form.Get("hub.verify_token")
	if len(req.verifyToken) > maxVerifyToken {
		return req, badRequest("hub.verify_token must be at most %d bytes", maxVerifyToken)
	}
	if req.mode == unsubscribe {
		return req, nil
	}
	req.secret = form.Get("hub.secret")
	if len(req.secret) > maxSecret || !utf8.ValidString(req.secret) {
		return req, badRequest("hub.secret must be UTF-8 text of at most %d bytes", maxSecret)
	}
	req.lease = maxLease.Truncate(time.Second)
	if text := strings.TrimSpace(form.Get("hub.lease_seconds")); text != "" {
		seconds, err := strconv.ParseUint(text, 10, 32) // out of range gives the largest
		if seconds == 0 || err != nil && !errors.Is(err, strconv.ErrRange) {
			return req, badRequest("hub.lease_seconds must be a whole number above 0, or left out")
		}
		req.lease = min(req.lease, time.Duration(seconds)*time.Second)
	}
	return req, nil
}

// parseTopic finds which topic a URL names, whether or not there is one.
func parseTopic(raw, base string) (service.TopicRef, bool) {
	u, err := url.Parse(raw)
	home, baseErr := url.Parse(base)
	if err != nil || baseErr != nil || len(raw) > maxURL || u.Scheme != home.Scheme || hostOf(u) != hostOf(home) || u.RawQuery != "" {
		return service.TopicRef{}, false
	}
	path, ok := strings.CutPrefix(u.Path, home.Path)
	if !ok {
		return service.TopicRef{}, false
	}
	return parseTopicPath(path)
}

func parseTopicPath(path string) (service.TopicRef, bool) {
	rest, ok := strings.CutPrefix(path, wire.HubPath+"/")
	tenant, name, _ := strings.Cut(rest, "/")
	return service.TopicRef{Tenant: tenant, Name: name}, ok && tenant != "" && name != "" && !strings.Contains(name, "/")
}

// hostOf spells a URL's host and port in one way.
func hostOf(u *url.URL) string {
	port := strings.TrimLeft(u.Port(), "0")
	if port == "" && u.Scheme == "http" {
		port = "80"
	}
	return net.JoinHostPort(strings.TrimSuffix(strings.ToLower(u.Hostname()), "."), cmp.Or(port, "443"))
}

var escape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)

// decodeUnreserved undoes the percent-encoding that cannot change a URL's meaning (RFC 3986, 2.3).
func decodeUnreserved(raw string) string {
	return escape.ReplaceAllStringFunc(raw, func(code string) string {
		if c, err := url.PathUnescape(code); err == nil && url.QueryEscape(c) == c {
			return c
		}
		return code
	})
}

// withQuery adds parameters behind those that a callback has, which stay as they are.
func withQuery(callback string, params url.Values) string {
	switch {
	case !strings.Contains(callback, "?"):
		callback += "?"
	case !strings.HasSuffix(callback, "?"):
		callback += "&"
	}
	return callback + params.Encode()
}
