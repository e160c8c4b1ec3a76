package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/config"
)

const maxVerifiedBody config.ByteSize = 64 << 20

// Verify is the verify command: it checks the signature of one captured request.
type Verify struct {
	Body       string   `arg:"" optional:"" default:"-" help:"File that holds the raw body. Default: standard input."`
	Secret     []string `secret:"" sep:"none" placeholder:"SECRET" help:"The endpoint's secret, or its whpk_ key. Repeatable."`
	Signature  string   `required:"" env:"-" placeholder:"VALUE" help:"Value of the signature header."`
	ID         string   `env:"-" placeholder:"msg_…" help:"Value of webhook-id, for standard and ed25519."`
	Timestamp  string   `env:"-" placeholder:"SECONDS" help:"Value of webhook-timestamp, for standard and ed25519."`
	Scheme     string   `placeholder:"NAME" help:"standard, ed25519, stripe or github. Default: told from the signature."`
	IgnoreTime bool     `env:"-" help:"Accept a request that was signed more than 5 minutes from now."`
}

// Run prints that the signature is valid, or returns an error that says why it is not.
func (c *Verify) Run(stdout io.Writer) error {
	if len(c.Secret) == 0 {
		return config.Usagef("give the endpoint's secret with --secret or --secret-file")
	}
	scheme := c.scheme()
	verifier, err := signature.NewVerifier(scheme, c.Secret...)
	if err != nil {
		return config.Usagef("check --secret and --scheme: %w", err)
	}
	if (scheme == signature.Standard || scheme == signature.Ed25519) && (c.ID == "" || c.Timestamp == "") {
		return config.Usagef("the %s scheme signs webhook-id and webhook-timestamp too; give them with --id and --timestamp", scheme)
	}
	body, err := c.readBody()
	if err != nil {
		return err
	}

	message := signature.Message{ID: strings.TrimSpace(c.ID), Timestamp: strings.TrimSpace(c.Timestamp), Signature: c.Signature, Body: body}
	switch err := verifier.Verify(message, time.Now()); {
	case err == nil:
		fmt.Fprintf(stdout, "valid (%s)\n", scheme)
	case errors.Is(err, signature.ErrTimestamp) && c.IgnoreTime:
		fmt.Fprintf(stdout, "valid (%s), ignoring the time\n", scheme)
	case errors.Is(err, signature.ErrTimestamp):
		return fmt.Errorf("%w; a receiver would refuse it now. For a request captured earlier, pass --ignore-time", err)
	case errors.Is(err, signature.ErrMismatch):
		return fmt.Errorf("%w: %s", err, explainMismatch(verifier, message))
	default:
		return err
	}
	return nil
}

func (c *Verify) scheme() signature.Scheme {
	switch {
	case c.Scheme == "" && strings.Contains(c.Signature, "sha256="):
		return signature.GitHub
	case c.Scheme == "" && strings.Contains(c.Signature, ",v1="):
		return signature.Stripe
	}
	return schemeFor(c.Scheme, c.Secret)
}

func (c *Verify) readBody() ([]byte, error) {
	var in io.ReadCloser = os.Stdin
	if c.Body != "-" {
		var err error
		if in, err = os.Open(c.Body); err != nil {
			return nil, fmt.Errorf("read the body: %w", err)
		}
		defer in.Close()
	}
	body, err := io.ReadAll(io.LimitReader(in, int64(maxVerifiedBody)+1))
	if err != nil {
		return nil, fmt.Errorf("read the body: %w", err)
	}
	if len(body) > int(maxVerifiedBody) {
		return nil, fmt.Errorf("the body is over the limit of %s; is it the right file?", maxVerifiedBody)
	}
	return body, nil
}

// explainMismatch undoes, one at a time, the changes that editors and shells make to a saved body.
func explainMismatch(verifier *signature.Verifier, m signature.Message) string {
	body := m.Body
	decoded, _ := config.DecodeText(body) // empty if it is not text, and then passed over
	var compact bytes.Buffer
	if json.Compact(&compact, body) != nil {
		compact.Reset()
	}
	for _, guess := range []struct {
		change string
		body   []byte
	}{
		{"without the line break at its end", bytes.TrimRight(body, "\r\n")},
		{"with a line break at its end", append(bytes.Clone(body), '\n')},
		{"with LF in place of CRLF", bytes.ReplaceAll(body, []byte("\r\n"), []byte("\n"))},
		{"as UTF-8 with no byte order mark", []byte(decoded)},
		{"as compact JSON", compact.Bytes()},
	} {
		m.Body = guess.body
		if err := verifier.Verify(m, time.Now()); len(m.Body) > 0 && !errors.Is(err, signature.ErrMismatch) {
			return "the body was changed after it was signed; it would match " + guess.change
		}
	}
	return "the secret is not this endpoint's, or the body, id or timestamp is not exactly what was sent"
}
