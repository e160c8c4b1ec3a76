package send

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	maxTokenResponse = 1 << 20
	// tokenMargin is how long before its expiry a token is replaced, unless that is most of its life.
	tokenMargin  = 10 * time.Second
	maxTokenLife = 365 * 24 * time.Hour
)

// authStyle is a way of showing the client's id and secret to a token server. Its text is for errors.
type authStyle string

const (
	// encodedBasic percent-encodes the id and the secret first, as RFC 6749, section 2.3.1, asks.
	encodedBasic authStyle = "with Basic authentication"
	inForm       authStyle = "with the credentials in the form"
	// plainBasic is for the many servers that do not undo that encoding.
	plainBasic authStyle = "with Basic authentication, not percent-encoded"
)

// tokenSource gets and caches an endpoint's OAuth2 token, under the same egress policy as deliveries.
//
// It makes the client credentials request itself. golang.org/x/oauth2 reads an answer by its content
// type, which servers get wrong, and has no plainBasic.
type tokenSource struct {
	c      *Client
	config *model.OAuth2
	client *http.Client
	scheme string

	turn    chan struct{} // held while the rest is read or fetched, so that many requests make one fetch
	token   string
	expires time.Time // zero if the server did not say
	// styles is what to try, in order. Once one has worked, it is the only one.
	styles []authStyle
}

func (c *Client) newTokenSource(auth model.Auth) (*tokenSource, error) {
	o := auth.OAuth2
	u, err := url.Parse(o.TokenURL)
	if err != nil {
		return nil, errors.New("the OAuth2 token URL is malformed")
	}
	tlsConfig, _, err := c.tlsConfig(auth)
	if err != nil {
		return nil, err
	}
	if auth.CA != "" { // a subscriber with a private CA often has a public identity provider
		if roots, err := x509.SystemCertPool(); err == nil && roots.AppendCertsFromPEM([]byte(auth.CA)) {
			tlsConfig.RootCAs = roots
		}
	}
	styles := []authStyle{encodedBasic, inForm}
	if both := o.ClientID + o.ClientSecret; url.QueryEscape(both) != both {
		styles = append(styles, plainBasic)
	}
	return &tokenSource{c: c, config: o, scheme: u.Scheme, styles: styles, turn: make(chan struct{}, 1), client: &http.Client{
		Transport: &http.Transport{
			DialContext: c.cfg.Dialer.DialContext, TLSClientConfig: tlsConfig, TLSHandshakeTimeout: model.MaxTimeout,
			DisableKeepAlives: true, MaxResponseHeaderBytes: maxHeader,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// get returns a valid token. refused, if set, is one that the subscriber has just turned down.
func (s *tokenSource) get(ctx context.Context, deadline time.Time, refused string) (string, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	if s.token != "" && s.token != refused && (s.expires.IsZero() || time.Now().Before(s.expires)) {
		return s.token, nil
	}
	s.token = ""
	if err := s.fetch(ctx); err != nil {
		return "", fmt.Errorf("get an OAuth2 token: %w", err)
	}
	return s.token, nil
}

// fetch tries each style until one brings a token. Its error tells what each of them got.
func (s *tokenSource) fetch(ctx context.Context) error {
	if err := s.c.cfg.Policy.CheckScheme(s.scheme); err != nil {
		return err
	}
	var refusals []string
	for _, style := range s.styles {
		asked := time.Now()
		answer, err := s.ask(ctx, style)
		if err != nil {
			return err
		}
		if succeeded(answer.status) && answer.token != "" {
			s.token, s.expires, s.styles = answer.token, answer.expiry(asked), []authStyle{style}
			return nil
		}
		refusals = append(refusals, answer.refusal()+" "+string(style))
		if answer.unrelatedToStyle() {
			break
		}
	}
	return errors.New(strings.Join(refusals, "; "))
}

func (s *tokenSource) ask(ctx context.Context, style authStyle) (tokenAnswer, error) {
	o := s.config
	form := url.Values{"grant_type": {"client_credentials"}}
	add := func(name, value string) {
		if value != "" {
			form.Set(name, value)
		}
	}
	add("scope", strings.Join(o.Scopes, " "))
	add("audience", o.Audience)
	if style == inForm {
		add("client_id", o.ClientID)
		add("client_secret", o.ClientSecret)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, o.TokenURL, strings.NewReader(form.Encode()))
	if err != nil {
		return tokenAnswer{}, errors.New("the token URL is malformed")
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("Accept", "application/json, */*;q=0.5")
	req.Header.Set("User-Agent", s.c.cfg.UserAgent)
	switch style {
	case encodedBasic:
		req.SetBasicAuth(url.QueryEscape(o.ClientID), url.QueryEscape(o.ClientSecret))
	case plainBasic:
		req.SetBasicAuth(o.ClientID, o.ClientSecret)
	}
	resp, err := s.client.Do(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err // the wrapper quotes the token URL, which may hold a secret
	}
	if err != nil {
		return tokenAnswer{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxTokenResponse))
	if err != nil {
		return tokenAnswer{}, err
	}
	return parseTokenAnswer(resp.StatusCode, body), nil
}

// tokenAnswer is what a token server said.
type tokenAnswer struct {
	status                      int
	token, expiresIn, errorCode string
}

// parseTokenAnswer reads JSON or a form, whichever the body is.
func parseTokenAnswer(status int, body []byte) tokenAnswer {
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	if !bytes.HasPrefix(body, []byte("{")) {
		form, _ := url.ParseQuery(string(body)) // it returns the pairs that are well formed
		return tokenAnswer{status, form.Get("access_token"), form.Get("expires_in"), form.Get("error")}
	}
	var fields struct {
		Token     string          `json:"access_token"`
		ExpiresIn json.RawMessage `json:"expires_in"` // a number, or a string that holds one
		Error     string          `json:"error"`
	}
	_ = json.Unmarshal(body, &fields) // a member of another type stays empty, and the rest are still read
	return tokenAnswer{status, strings.TrimSpace(fields.Token), strings.Trim(string(fields.ExpiresIn), `"`), fields.Error}
}

// expiry returns when to replace the token, or zero if it is to be used until it is refused.
func (a tokenAnswer) expiry(asked time.Time) time.Time {
	seconds, err := strconv.ParseFloat(a.expiresIn, 64)
	if err == nil && seconds > 0 && seconds < maxTokenLife.Seconds() {
		life := time.Duration(seconds * float64(time.Second))
		return asked.Add(life - min(tokenMargin, life/2))
	}
	return time.Time{}
}

// errorCode matches a code such as invalid_client. Nothing else of an answer is quoted, since it may hold secrets.
var errorCode = regexp.MustCompile(`^[A-Za-z_]{1,40}$`)

func (a tokenAnswer) refusal() string {
	text := "HTTP " + strconv.Itoa(a.status)
	switch {
	case errorCode.MatchString(a.errorCode):
		return text + " " + a.errorCode
	case succeeded(a.status):
		return text + " and no access_token"
	}
	return text
}

// unrelatedToStyle reports whether the server is busy or away, so that asking in another way would only add to its load.
func (a tokenAnswer) unrelatedToStyle() bool {
	return a.status == http.StatusTooManyRequests || a.status >= http.StatusBadGateway
}
