package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// ForwardFlags make listen pull a tenant's events from a hub, so that it needs no open port.
type ForwardFlags struct {
	ForwardTo  string   `env:"-" placeholder:"URL" help:"Pull the tenant's events from the hub and post them, signed, to this URL, such as http://localhost:3000/hook."`
	EventTypes []string `env:"-" aliases:"event-type,type" placeholder:"TYPE" help:"With --forward-to: names, or prefixes such as 'order.*'. Default: all."`
	Endpoint   string   `env:"-" placeholder:"ID" help:"With --forward-to: pull from this endpoint. Default: a new one, which is deleted at the end."`
}

// forwarder posts what it pulls from one endpoint, one request at a time.
type forwarder struct {
	tenantSession
	endpoint, target string
	http             *http.Client
}

func (c *Listen) forward(ctx context.Context, command *kong.Context) error {
	target, err := forwardURL(c.ForwardTo)
	if err != nil {
		return err
	}
	if c.Endpoint != "" && (len(c.EventTypes)+len(c.Secret) > 0 || c.Scheme != "") {
		return config.Usagef("--endpoint has its own event types and secret; change them with 'outrider endpoint update'")
	}
	s, err := c.ProvideTenantSession(ctx, command)
	if err != nil {
		return err
	}
	f := forwarder{tenantSession: s, endpoint: c.Endpoint, target: target, http: &http.Client{
		Transport:     &http.Transport{},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }, // as a dispatcher does
	}}
	if f.endpoint == "" {
		created, _, err := call[wire.Endpoint](ctx, s.session, client.JSON(http.MethodPost, s.path("endpoints"), c.temporaryEndpoint()))
		if err != nil {
			return err
		}
		f.endpoint = created.ID
		defer f.deleteEndpoint(context.WithoutCancel(ctx))
		if len(c.Secret) == 0 {
			s.warn("The signing secret is %s (give it as --secret to keep it for the next time).", created.Secret)
		}
	}
	s.warn("Forwarding the events of %s to %s, through %s.", s.Tenant, target, f.endpoint)
	return f.run(ctx)
}

func forwardURL(text string) (string, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" || u.User != nil {
		return "", config.Usagef("--forward-to is not a URL without a password; write it like http://localhost:3000/hook")
	}
	return text, nil
}

func (c *Listen) temporaryEndpoint() wire.EndpointInput {
	host, _ := os.Hostname() // it is only a label
	in := wire.EndpointInput{
		Mode: wire.Set(wire.ModePoll), Description: wire.Set("outrider listen, on " + host),
		Timeout: wire.Set(wire.Duration(time.Minute)), Signature: unlessEmpty(c.Scheme), SignatureHeader: unlessEmpty(c.SignatureHeader),
	}
	if len(c.EventTypes) > 0 {
		in.EventTypes = wire.Set(each(c.EventTypes, strings.TrimSpace))
	}
	if len(c.Secret) > 0 {
		in.Secret = wire.Set(c.Secret[0])
	}
	return in
}

func (f forwarder) deleteEndpoint(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if _, err := f.api.Bytes(ctx, client.Request{Method: http.MethodDelete, Path: f.path("endpoints", f.endpoint)}); err != nil {
		f.warn("The endpoint is left, and collects events: %v. Delete it with: %s", err, f.suggest("endpoint delete %s", f.endpoint))
	}
}

// run forwards until ctx ends. It rides out a hub that is away.
func (f forwarder) run(ctx context.Context) error {
	for failing := false; f.err == nil; {
		err := f.forwardSome(ctx)
		switch {
		case err == nil:
			failing = false
			continue
		case ctx.Err() != nil:
			return ctx.Err()
		case !isTemporary(err):
			return err
		case !failing:
			f.warn("Trying again: %v", err)
		}
		failing = true
		if pause(ctx, time.Second) != nil {
			return ctx.Err()
		}
	}
	return f.err
}

func (f forwarder) forwardSome(ctx context.Context) error {
	// Few at a time, because those behind a slow request use up their time to be acknowledged.
	in := wire.PullInput{Limit: 10, Wait: wire.Duration(30 * time.Second)}
	pulled, _, err := call[wire.Pull](ctx, f.session, client.JSON(http.MethodPost, f.path("endpoints", f.endpoint, "pull"), in))
	for _, d := range pulled.Items {
		if err != nil {
			break
		}
		line := f.post(ctx, d)
		if line.Status/100 == 2 {
			ack := wire.AckInput{Receipts: []string{d.Receipt}}
			_, _, err = call[wire.Acked](ctx, f.session, client.JSON(http.MethodPost, f.path("endpoints", f.endpoint, "ack"), ack))
		}
		f.report(line)
	}
	return err
}

// forwardedLine is a line of listen --forward-to --json.
type forwardedLine struct {
	At         time.Time `json:"at"`
	WebhookID  string    `json:"webhook_id"`
	Type       string    `json:"type"`
	Attempt    int       `json:"attempt"`
	Status     int       `json:"status_code"`
	DurationMS int64     `json:"duration_ms"`
	Error      string    `json:"error,omitempty"`
}

func (f forwarder) post(ctx context.Context, d wire.Pulled) forwardedLine {
	line := forwardedLine{At: time.Now(), WebhookID: d.WebhookID, Type: d.Type, Attempt: d.Attempt}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, f.target, bytes.NewReader(d.Bytes()))
	if err != nil {
		line.Error = err.Error()
		return line
	}
	for name, value := range d.Headers {
		req.Header.Set(name, value)
	}
	resp, err := f.http.Do(req)
	line.DurationMS = time.Since(line.At).Milliseconds()
	if err != nil {
		line.Error = errors.Unwrap(err).Error()
		return line
	}
	defer resp.Body.Close()
	line.Status = resp.StatusCode
	return line
}

func (f forwarder) report(line forwardedLine) {
	if f.json {
		encoded, _ := json.Marshal(line) // it holds only text, numbers and the present time
		f.raw(append(encoded, '\n'))
		return
	}
	answer := line.Error
	if line.Status != 0 {
		answer = fmt.Sprintf("%d in %dms", line.Status, line.DurationMS)
	}
	f.line("%s  %s  %s  %s%s", line.At.Format(time.TimeOnly), line.Type, line.WebhookID, answer, only(line.Status/100 != 2, "; it will come again"))
}
