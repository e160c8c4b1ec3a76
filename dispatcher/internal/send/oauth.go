package send

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// tokenSource gets and caches an endpoint's OAuth2 token, under the same egress policy as deliveries.
type tokenSource struct {
	c      *Client
	config *clientcredentials.Config
	client *http.Client
	scheme string

	turn  chan struct{} // held while token is read or fetched, so that many requests make one fetch
	token *oauth2.Token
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
	config := &clientcredentials.Config{ClientID: o.ClientID, ClientSecret: o.ClientSecret, TokenURL: o.TokenURL, Scopes: o.Scopes}
	if o.Audience != "" {
		config.EndpointParams = url.Values{"audience": {o.Audience}}
	}
	return &tokenSource{c: c, config: config, scheme: u.Scheme, turn: make(chan struct{}, 1), client: &http.Client{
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
	if s.token.Valid() && s.token.AccessToken != refused {
		return s.token.AccessToken, nil
	}
	err := s.c.cfg.Policy.CheckScheme(s.scheme)
	if err == nil {
		s.token, err = s.config.Token(context.WithValue(ctx, oauth2.HTTPClient, s.client))
	}
	// The library's errors quote the token URL and the server's answer, which may hold secrets.
	if answered, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return "", fmt.Errorf("get an OAuth2 token: HTTP %d %.40s", answered.Response.StatusCode, answered.ErrorCode)
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	if err != nil {
		return "", fmt.Errorf("get an OAuth2 token: %w", err)
	}
	return s.token.AccessToken, nil
}
