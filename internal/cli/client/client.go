// Package client calls the HTTP API. It hands back each response's own bytes beside the decoded
// value, so that a command can print them untouched.
package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

const (
	// responseTimeout outlasts the slowest route, which is a ping of an endpoint with the longest timeout.
	responseTimeout  = 100 * time.Second
	maxResponseBytes = 256 << 20
	maxProblem       = 64 << 10
)

// Client calls one hub with one token.
type Client struct {
	base, token string
	http        *http.Client
}

// New makes a client of the hub at base, which has no final slash. secure may be nil.
func New(base, token string, secure *tls.Config) *Client {
	return &Client{base, token, &http.Client{
		Transport: &http.Transport{
			Proxy:                 http.ProxyFromEnvironment,
			DialContext:           (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
			TLSClientConfig:       secure,
			TLSHandshakeTimeout:   10 * time.Second,
			ResponseHeaderTimeout: responseTimeout,
		},
		// Redirects are not followed: that would turn a POST into a GET, and report the GET's success.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Request is a call to make.
type Request struct {
	Method, Path string
	// Query may hold empty values, which are left out.
	Query  url.Values
	Header http.Header
	Body   []byte
	err    error // from encoding the body
}

// Get is a request that reads path.
func Get(path string, query url.Values) Request {
	return Request{Method: http.MethodGet, Path: path, Query: query}
}

// JSON is a request with a body.
func JSON[T any](method, path string, body T) Request {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(body)
	return Request{Method: method, Path: path, Header: http.Header{"Content-Type": {"application/json"}}, Body: encoded.Bytes(), err: err}
}

// Path joins segments below /v1. Whatever a segment holds, it stays one segment.
func Path(segments ...string) string {
	path := "/v1"
	for _, segment := range segments {
		if segment == "." || segment == ".." {
			path += "/" + strings.Repeat("%2E", len(segment))
		} else {
			path += "/" + url.PathEscape(segment)
		}
	}
	return path
}

// UnreachableError means that no response came from a hub.
type UnreachableError struct{ error }

// Unwrap returns the cause.
func (e UnreachableError) Unwrap() error { return e.error }

// Open makes a call and returns the body of a successful response. A refusal is a *wire.Problem.
func (c *Client) Open(ctx context.Context, r Request) (io.ReadCloser, error) {
	if r.err != nil {
		return nil, r.err
	}
	target, query := c.base+r.Path, maps.Clone(r.Query)
	maps.DeleteFunc(query, func(_ string, values []string) bool { return len(values) == 0 || values[0] == "" })
	if len(query) > 0 {
		target += "?" + query.Encode()
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, target, bytes.NewReader(r.Body))
	if err != nil {
		return nil, err
	}
	maps.Copy(req.Header, r.Header)
	req.Header.Set("Authorization", "Bearer "+c.token)
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, c.unreachable(ctx, errors.Unwrap(err))
	}
	if resp.StatusCode/100 == 2 {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	if problem := readProblem(resp); problem.Detail != "" {
		return nil, problem
	}
	if to := resp.Header.Get("Location"); to != "" {
		return nil, UnreachableError{fmt.Errorf("%s redirects to %q; give --url the hub's own address", c.base, to)}
	}
	return nil, c.notAHub(resp.Status)
}

// readProblem reads a refusal of the native API or of the Svix API. Anything else gives no Detail.
func readProblem(resp *http.Response) *wire.Problem {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxProblem)) // a part of a body is no refusal either
	var problem wire.Problem
	var svix struct {
		Detail []struct {
			Loc []string `json:"loc"`
			Msg string   `json:"msg"`
		} `json:"detail"`
	}
	if json.Unmarshal(body, &problem) != nil && json.Unmarshal(body, &svix) == nil && len(svix.Detail) > 0 {
		first := svix.Detail[0]
		problem.Field = strings.TrimPrefix(strings.Join(first.Loc, "."), "body.")
		problem.Detail = problem.Field + ": " + first.Msg
	}
	problem.Status = resp.StatusCode
	return &problem
}

func (c *Client) notAHub(response string) error {
	return UnreachableError{fmt.Errorf("%s answered with %s, and not as a hub does; check --url, and its http or https", c.base, response)}
}

func (c *Client) unreachable(ctx context.Context, cause error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	hint := `start "outrider serve", or name the hub with --url`
	if errors.As(cause, new(*tls.CertificateVerificationError)) {
		hint = "name the certificate's authority with --hub-ca"
	}
	return UnreachableError{fmt.Errorf("no answer from %s: %w; %s", c.base, cause, hint)}
}

// Bytes makes a call and returns the whole response.
func (c *Client) Bytes(ctx context.Context, r Request) ([]byte, error) {
	body, err := c.Open(ctx, r)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	raw, err := io.ReadAll(io.LimitReader(body, maxResponseBytes+1))
	switch {
	case err != nil:
		return nil, c.unreachable(ctx, err)
	case len(raw) > maxResponseBytes:
		return nil, c.notAHub("an endless body")
	}
	return raw, nil
}

// Call makes a call and returns the response, decoded and as it came.
func Call[T any](ctx context.Context, c *Client, r Request) (value T, raw []byte, err error) {
	if raw, err = c.Bytes(ctx, r); err == nil && json.Unmarshal(raw, &value) != nil {
		err = c.notAHub("something other than the API's JSON")
	}
	return value, raw, err
}
