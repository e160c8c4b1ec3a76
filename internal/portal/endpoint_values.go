package portal

import (
	"encoding/json"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file turns an endpoint into the values of its form, and those into a change.

// endpointValues is the form of an endpoint as it is stored. It has no credentials.
func endpointValues(ep wire.Endpoint) url.Values {
	var headers []string
	for _, name := range slices.Sorted(maps.Keys(ep.Headers)) {
		headers = append(headers, name+": "+ep.Headers[name])
	}
	values := url.Values{
		"mode": {ep.Mode}, "url": {ep.URL}, "description": {ep.Description}, "type": ep.EventTypes, "filter": {ep.Filter},
		"transform": {ep.Transform}, "content_type": {ep.ContentType}, "format": {ep.Format}, "headers": {strings.Join(headers, "\n")},
		"signature": {ep.Signature}, "signature_header": {ep.SignatureHeader},
		"hmac.header": {ep.HMAC.Header}, "hmac.signed": {escapeLines.Replace(ep.HMAC.Signed)}, "hmac.hash": {ep.HMAC.Hash}, "hmac.encoding": {ep.HMAC.Encoding},
		"hmac.prefix": {ep.HMAC.Prefix}, "hmac.timestamp_header": {ep.HMAC.TimestampHeader},
		"timeout": {ep.Timeout.String()}, "retry_schedule": {schedule(ep.RetrySchedule)}, "max_concurrency": {strconv.Itoa(ep.MaxConcurrency)},
		"breaker.failures": {strconv.Itoa(ep.Breaker.Failures)}, "breaker.cooldown": {ep.Breaker.Cooldown.String()},
		"ordered_window": {strconv.Itoa(ep.OrderedWindow)}, "api_version": {ep.APIVersion}, "region": {ep.Region},
		"uid": {ep.UID}, "header_prefix": {ep.HeaderPrefix}, "user_agent": {ep.UserAgent},
	}
	if ep.MovingTo != "" {
		values.Set("region", ep.MovingTo)
	}
	if ep.RateLimit > 0 {
		values.Set("rate_limit", strconv.FormatFloat(ep.RateLimit, 'f', -1, 64))
	}
	if b := ep.Batch; b.MaxEvents > 0 {
		values.Set("batch.max_events", strconv.Itoa(b.MaxEvents))
		values.Set("batch.max_wait", b.MaxWait.String())
		values.Set("batch.max_bytes", strconv.Itoa(b.MaxBytes))
	}
	if len(ep.Metadata) > 0 {
		encoded, _ := json.Marshal(ep.Metadata) // a map of texts always can be
		values.Set("metadata", string(encoded))
	}
	for name, on := range map[string]bool{"ordered": ep.Ordered, "retry_all": ep.RetryAll, "verify": ep.Verify} {
		if on {
			values.Set(name, "on")
		}
	}
	return values
}

// endpointInput gives only the settings that the form has, so the others stay as they are.
func endpointInput(f *form) wire.EndpointInput {
	var types []string
	for _, pattern := range slices.Concat(f.values["type"], words(f.get("event_types"))) {
		if !slices.Contains(types, pattern) {
			types = append(types, pattern)
		}
	}
	in := wire.EndpointInput{
		Mode: f.text("mode"), Description: f.text("description"), EventTypes: wire.Set(types), Filter: f.text("filter"),
		Transform: f.text("transform"), ContentType: f.text("content_type"), Format: f.text("format"), Signature: f.text("signature"),
		Headers: parsed(f, "headers", parseHeaders), Auth: authInput(f),
		Timeout: parsed(f, "timeout", parseDuration), RetrySchedule: parsed(f, "retry_schedule", parseSchedule),
		MaxConcurrency: parsed(f, "max_concurrency", parseCount), RateLimit: parsed(f, "rate_limit", parseNumber),
		Breaker: wire.Set(wire.BreakerInput{Failures: parsed(f, "breaker.failures", parseCount), Cooldown: parsed(f, "breaker.cooldown", parseDuration)}),
		Ordered: f.ticked("ordered"), OrderedWindow: parsed(f, "ordered_window", parseCount), RetryAll: f.ticked("retry_all"), Verify: f.ticked("verify"),
		APIVersion: f.text("api_version"), Region: f.text("region"), UID: f.text("uid"),
		HeaderPrefix: f.text("header_prefix"), UserAgent: f.text("user_agent"), Metadata: parsed(f, "metadata", parseMetadata),
	}
	in.Batch.Given = f.values.Has("batch.max_events")
	if f.get("mode") != wire.ModePoll {
		in.URL = wire.Set(f.get("url"))
		if f.get("batch.max_events") != "" {
			in.Batch = wire.Set(wire.BatchInput{
				MaxEvents: parsed(f, "batch.max_events", parseCount), MaxWait: parsed(f, "batch.max_wait", parseDuration), MaxBytes: parsed(f, "batch.max_bytes", parseCount),
			})
		}
	}
	if f.get("secret") != "" {
		in.Secret = f.text("secret")
	}
	switch scheme := f.get("signature"); {
	case scheme == "stripe" || scheme == "github":
		in.SignatureHeader = f.text("signature_header")
	case scheme == model.SignatureHMAC && f.values.Has("hmac.header"):
		// White space may be part of what is signed, and of the prefix.
		in.HMAC = wire.Set(wire.HMAC{
			Header: f.get("hmac.header"), Hash: f.get("hmac.hash"), Encoding: f.get("hmac.encoding"),
			Prefix: f.values.Get("hmac.prefix"), Signed: unescapeLines.Replace(f.values.Get("hmac.signed")), TimestampHeader: f.get("hmac.timestamp_header"),
		})
	}
	return in
}

// A field of one line would lose the line breaks in what an HMAC signs, so it shows them escaped.
var (
	escapeLines   = strings.NewReplacer("\n", `\n`, "\r", `\r`, `\`, `\\`)
	unescapeLines = strings.NewReplacer(`\n`, "\n", `\r`, "\r", `\\`, `\`)
)

func authInput(f *form) wire.Opt[wire.AuthInput] {
	pem := func(name string) wire.Opt[string] {
		switch text := f.get(name); strings.ToLower(text) {
		case "":
			return wire.Opt[string]{}
		case "none":
			return wire.Null[string]()
		default:
			return wire.Set(text + "\n")
		}
	}
	auth := wire.AuthInput{ClientCert: pem("auth.client_cert"), ClientKey: pem("auth.client_key"), CA: pem("auth.ca")}
	if auth.ClientCert.Given && auth.ClientCert.Value == nil {
		auth.ClientKey = wire.Null[string]()
	}
	switch f.get("auth") {
	case "none":
		auth.Basic = wire.Null[wire.Basic]()
		auth.Bearer = wire.Null[string]()
		auth.OAuth2 = wire.Null[wire.OAuth2]()
	case "basic":
		auth.Basic = wire.Set(wire.Basic{Username: f.get("auth.basic.username"), Password: f.values.Get("auth.basic.password")})
	case "bearer":
		auth.Bearer = wire.Set(f.get("auth.bearer"))
	case "oauth2":
		auth.OAuth2 = wire.Set(wire.OAuth2{
			TokenURL: f.get("auth.oauth2.token_url"), ClientID: f.get("auth.oauth2.client_id"), ClientSecret: f.get("auth.oauth2.client_secret"),
			Scopes: strings.Fields(f.get("auth.oauth2.scopes")), Audience: f.get("auth.oauth2.audience"),
		})
	}
	return wire.Set(auth)
}

func parseCount(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil {
		return 0, errors.New("is not a whole number; write it like 10")
	}
	return n, nil
}

func parseNumber(text string) (float64, error) {
	n, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return 0, errors.New("is not a number; write it like 2.5")
	}
	return n, nil
}

func parseMetadata(text string) (metadata map[string]string, err error) {
	if json.Unmarshal([]byte(text), &metadata) != nil {
		return nil, errors.New(`is not a JSON object of texts; write it like {"team": "billing"}`)
	}
	return metadata, nil
}
