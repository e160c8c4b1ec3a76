package cli

import (
	"encoding/json"
	"maps"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// EndpointFlags are an endpoint's settings. One that is not given is left as it is.
type EndpointFlags struct {
	Description     *string          `env:"-" placeholder:"TEXT" help:"What the endpoint is, for people."`
	EventTypes      []string         `env:"-" aliases:"event-type,type" placeholder:"TYPE" help:"Names, or prefixes such as 'order.*'. Default: all."`
	Filter          *string          `env:"-" placeholder:"CEL" help:"Take only the events for which this is true, such as 'data.total > 100'."`
	APIVersion      *string          `env:"-" name:"api-version" placeholder:"VERSION" help:"Take events whose apiversion is this, or that have none."`
	Format          *string          `env:"-" placeholder:"structured|binary|plain" help:"Whether attributes travel in the body, in headers, or not at all. Default: structured."`
	Transform       *string          `env:"-" placeholder:"CEL" help:"An expression whose value is the body, or a preset: slack, discord or teams. Try it with 'endpoint preview'."`
	ContentType     *string          `env:"-" placeholder:"TYPE" help:"Of the transform's body. Default: application/json, or text/plain for a string."`
	BatchEvents     *int             `env:"-" placeholder:"N" help:"Send arrays of up to this many events. '--unset batch' turns that off."`
	BatchWait       *time.Duration   `env:"-" placeholder:"DURATION" help:"How long an event waits for its batch to fill. Default: 1s."`
	BatchBytes      *config.ByteSize `env:"-" placeholder:"SIZE" help:"Largest batch. Default: 1MiB."`
	Mode            *string          `env:"-" placeholder:"push|poll" help:"With poll, the subscriber pulls its deliveries, and there is no URL. Default: push."`
	Signature       *string          `env:"-" placeholder:"SCHEME" help:"standard (the default), svix, ed25519, stripe, github, or hmac with its description in --file."`
	SignatureHeader *string          `env:"-" placeholder:"NAME" help:"Another header for the stripe or github signature."`
	HeaderPrefix    *string          `env:"-" placeholder:"NAME" help:"Renames the Outrider-* headers: Acme gives Acme-Event-Type."`
	UserAgent       *string          `env:"-" placeholder:"TEXT" help:"The User-Agent of its requests."`
	UID             *string          `env:"-" name:"uid" placeholder:"NAME" help:"Your own name for the endpoint, which commands take in place of its id."`
	Secret          string           `env:"-" secret:"" placeholder:"SECRET" help:"Signing secret. Default: a random one, shown once."`
	Header          []string         `env:"-" sep:"none" placeholder:"NAME:VALUE" help:"A static header. Repeatable. An empty value removes it."`
	Bearer          string           `env:"-" secret:"" placeholder:"TOKEN" help:"Bearer token to send to the subscriber."`
	CA              string           `env:"-" name:"ca" placeholder:"FILE" help:"Trust these certificates (PEM) for the subscriber, instead of the system's."`
	ClientCert      string           `env:"-" placeholder:"FILE" help:"Certificate (PEM) to show the subscriber."`
	ClientKey       string           `env:"-" placeholder:"FILE" help:"Private key (PEM) of --client-cert."`
	Timeout         *time.Duration   `env:"-" placeholder:"DURATION" help:"Limit on a whole exchange, up to 60s. Default: 10s."`
	MaxConcurrency  *int             `env:"-" placeholder:"N" help:"Most requests at one time. Default: 10."`
	RateLimit       *float64         `env:"-" placeholder:"N" help:"Most requests a second. Default: no limit."`
	RetrySchedule   *string          `env:"-" placeholder:"WAITS" help:"The waits between attempts, such as 5s,1m,2h; or none."`
	RetryAll        *bool            `env:"-" negatable:"" help:"Retry every failure but 410."`
	BreakerFailures *int             `env:"-" placeholder:"N" help:"Failures in a row that open the breaker; 0 turns it off. Default: 10."`
	BreakerCooldown *time.Duration   `env:"-" placeholder:"DURATION" help:"The open breaker's first wait. Default: 5s."`
	Ordered         *bool            `env:"-" negatable:"" help:"Send one at a time for each partitionkey, else subject."`
	OrderedWindow   *int             `env:"-" placeholder:"N" help:"With --ordered, how many results of one key may await recording, up to 1000. A takeover may repeat that many, in order. Default: 1."`
	Region          *string          `env:"-" placeholder:"NAME" help:"Which dispatchers send it."`
	Verify          *bool            `env:"-" negatable:"" help:"Send nothing before the CloudEvents handshake."`
	Metadata        []string         `env:"-" sep:"none" placeholder:"KEY=VALUE" help:"Your own data. Repeatable. An empty value removes it."`
	File            string           `env:"-" short:"f" placeholder:"FILE" help:"More settings, such as OAuth2, as the API's JSON: inline, a file, or - for standard input."`
}

func given[T any](value *T) wire.Opt[T] { return wire.Opt[T]{Given: value != nil, Value: value} }

func unlessEmpty(text string) wire.Opt[string] {
	if text == "" {
		return wire.Opt[string]{}
	}
	return wire.Set(text)
}

// body is the request that makes the changes to current, and sets the URL unless that is empty.
func (f EndpointFlags) body(url string, current wire.Endpoint) (members, error) {
	in := wire.EndpointInput{
		URL: unlessEmpty(url), Description: given(f.Description), Filter: given(f.Filter), APIVersion: given(f.APIVersion),
		Format: given(f.Format), Signature: given(f.Signature), SignatureHeader: given(f.SignatureHeader), Secret: unlessEmpty(f.Secret),
		HeaderPrefix: given(f.HeaderPrefix), UserAgent: given(f.UserAgent), UID: given(f.UID),
		Transform: given(f.Transform), ContentType: given(f.ContentType), Mode: given(f.Mode),
		Timeout: given((*wire.Duration)(f.Timeout)), MaxConcurrency: given(f.MaxConcurrency), RateLimit: given(f.RateLimit),
		RetryAll: given(f.RetryAll), Ordered: given(f.Ordered), OrderedWindow: given(f.OrderedWindow), Region: given(f.Region), Verify: given(f.Verify),
	}
	if len(f.EventTypes) > 0 {
		in.EventTypes = wire.Set(each(f.EventTypes, strings.TrimSpace))
	}
	if f.BreakerFailures != nil || f.BreakerCooldown != nil {
		in.Breaker = wire.Set(wire.BreakerInput{Failures: given(f.BreakerFailures), Cooldown: given((*wire.Duration)(f.BreakerCooldown))})
	}
	if f.BatchEvents != nil || f.BatchWait != nil || f.BatchBytes != nil {
		batch := wire.BatchInput{MaxEvents: given(f.BatchEvents), MaxWait: given((*wire.Duration)(f.BatchWait))}
		if f.BatchBytes != nil {
			batch.MaxBytes = wire.Set(int(*f.BatchBytes))
		}
		in.Batch = wire.Set(batch)
	}
	for _, add := range []func(*wire.EndpointInput, wire.Endpoint) error{f.addSchedule, f.addHeaders, f.addMetadata, f.addAuth} {
		if err := add(&in, current); err != nil {
			return nil, err
		}
	}

	body, err := readMembers("--file", f.File)
	if err != nil {
		return nil, err
	}
	var flagged members
	encoded, err := json.Marshal(in)
	if err == nil {
		err = json.Unmarshal(encoded, &flagged)
	}
	for name, value := range flagged {
		if body[name] != nil {
			return nil, config.Usagef("%s is set both on the command line and in --file; keep one", name)
		}
		body[name] = value
	}
	return body, err
}

func (f EndpointFlags) addSchedule(in *wire.EndpointInput, _ wire.Endpoint) error {
	if f.RetrySchedule == nil {
		return nil
	}
	waits := []wire.Duration{}
	if !strings.EqualFold(*f.RetrySchedule, "none") {
		for text := range strings.FieldsSeq(strings.ReplaceAll(*f.RetrySchedule, ",", " ")) {
			wait, err := config.ParseDuration(text)
			if err != nil {
				return config.Usagef("--retry-schedule: %w", err)
			}
			waits = append(waits, wire.Duration(wait))
		}
		if len(waits) == 0 {
			return config.Usagef("--retry-schedule is empty; for a single attempt, write none")
		}
	}
	in.RetrySchedule = wire.Set(waits)
	return nil
}

// addHeaders adds header changes to a request. The endpoint's other headers are sent back with their
// masked values, which the API reads as unchanged.
func (f EndpointFlags) addHeaders(in *wire.EndpointInput, current wire.Endpoint) error {
	headers := map[string]string{}
	maps.Copy(headers, current.Headers)
	for _, header := range f.Header {
		name, value, err := cutPair("--header", header, ":=")
		if err != nil {
			return err
		}
		maps.DeleteFunc(headers, func(other, _ string) bool { return strings.EqualFold(other, name) })
		value = strings.TrimSpace(value)
		if value != "" {
			headers[name] = value
		}
		in.Headers = wire.Set(headers)
	}
	return nil
}

func (f EndpointFlags) addMetadata(in *wire.EndpointInput, current wire.Endpoint) error {
	if len(f.Metadata) == 0 {
		return nil
	}
	metadata, err := withPairs(current.Metadata, "--metadata", f.Metadata)
	in.Metadata = wire.Set(metadata)
	return err
}

func (f EndpointFlags) addAuth(in *wire.EndpointInput, _ wire.Endpoint) error {
	auth := wire.AuthInput{Bearer: unlessEmpty(f.Bearer)}
	for member, path := range map[*wire.Opt[string]]string{&auth.CA: f.CA, &auth.ClientCert: f.ClientCert, &auth.ClientKey: f.ClientKey} {
		if path != "" {
			pem, err := config.ReadText(path)
			if err != nil {
				return config.Usagef("%w", err)
			}
			*member = wire.Set(pem + "\n")
		}
	}
	if auth != (wire.AuthInput{}) {
		in.Auth = wire.Set(auth)
	}
	return nil
}
