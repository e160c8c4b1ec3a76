package receiver

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

// Config says what a receiver accepts and how it works through it. Only Secrets is required.
type Config struct {
	// Secrets are all that the sender may sign with: two during a rotation. For Ed25519, whpk_ keys.
	Secrets []string
	// Scheme is the endpoint's signature scheme. Default signature.Standard.
	Scheme signature.Scheme
	// SignatureHeader is the endpoint's signature_header. Default: the scheme's own.
	SignatureHeader string
	// Unverified accepts requests from anyone, in place of Secrets. It is for local experiments.
	Unverified bool
	// MaxBodyBytes bounds a request's body. Default 4 MiB, well above what Outrider's default limit
	// on events lets through.
	MaxBodyBytes int

	// Origins are the senders that get consent in the CloudEvents OPTIONS handshake; "*" is any.
	// Default none.
	Origins []string
	// RatePerMinute is the rate granted in that handshake. Default unlimited.
	RatePerMinute int
	// Topics are the URLs of the WebSub topics wanted; "*" is any. A subscription is confirmed if
	// its topic is listed, and an unsubscription if it is not. With topics, content that is not a
	// CloudEvent is accepted too. A hub signs with signature.GitHub. Default none.
	Topics []string

	// Workers is how many deliveries are handled at once. Default 4.
	Workers int
	// Timeout ends the context of one call of the handler. Default 1 minute.
	Timeout time.Duration
	// RetryDelay is the wait after a first failure; it doubles up to MaxRetryDelay. Defaults 1 second
	// and 1 hour.
	RetryDelay, MaxRetryDelay time.Duration
	// Retention is how long a handled id, and a key's highest sequence, are remembered. Default 30 days.
	Retention time.Duration
	// DrainTimeout is how long Run goes on with what is due once it is told to stop. Default 5 seconds.
	DrainTimeout time.Duration

	// Log is told of each refusal, duplicate and failure. Default slog.Default().
	Log *slog.Logger
}

func (c Config) withDefaults() (Config, error) {
	switch {
	case c.Unverified && len(c.Secrets) > 0:
		return c, errors.New("set Secrets or Unverified, not both")
	case !c.Unverified && len(c.Secrets) == 0:
		return c, errors.New("no Secrets: give the endpoint's secret")
	case min(c.MaxBodyBytes, c.RatePerMinute, c.Workers) < 0,
		min(c.Timeout, c.RetryDelay, c.MaxRetryDelay, c.Retention, c.DrainTimeout) < 0:
		return c, errors.New("no number or duration in Config may be negative")
	}
	c.Scheme = cmp.Or(c.Scheme, signature.Standard)
	c.SignatureHeader = cmp.Or(c.SignatureHeader, c.Scheme.Header())
	c.MaxBodyBytes = cmp.Or(c.MaxBodyBytes, 4<<20)
	c.Workers = cmp.Or(c.Workers, 4)
	c.Timeout = cmp.Or(c.Timeout, time.Minute)
	c.RetryDelay = cmp.Or(c.RetryDelay, time.Second)
	c.MaxRetryDelay = max(c.RetryDelay, cmp.Or(c.MaxRetryDelay, time.Hour))
	c.Retention = cmp.Or(c.Retention, 30*24*time.Hour)
	c.DrainTimeout = cmp.Or(c.DrainTimeout, 5*time.Second)
	c.Log = cmp.Or(c.Log, slog.Default())
	return c, nil
}

// retryDelay is the wait after the given number of failed tries.
func (c Config) retryDelay(tries int) time.Duration {
	delay := c.RetryDelay
	for ; tries > 1; tries-- {
		if delay > c.MaxRetryDelay/2 {
			return c.MaxRetryDelay
		}
		delay *= 2
	}
	return delay
}
