package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/alecthomas/kong"
	"go.etcd.io/bbolt"

	"github.com/outrider-webhooks/outrider/envelope/receiver"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
	"github.com/outrider-webhooks/outrider/internal/ops"
)

// Listen is the listen command: a local subscriber that prints what it gets, or that forwards what it pulls.
type Listen struct {
	Listen          string          `default:"127.0.0.1:9000" placeholder:"127.0.0.1:9000" help:"Address to receive webhooks on, under any path."`
	Secret          []string        `secret:"" sep:"none" placeholder:"SECRET" help:"The endpoint's secret, or its whpk_ key. Repeat it during a rotation. Without it nothing is verified."`
	Scheme          string          `placeholder:"standard" help:"Signature scheme: standard, ed25519, stripe or github. A whpk_ key implies ed25519."`
	SignatureHeader string          `placeholder:"NAME" help:"Header that carries the signature, if the endpoint renames it."`
	MaxBody         config.ByteSize `default:"16MiB" placeholder:"16MiB" help:"Largest request to accept."`
	ForwardFlags
	Connection
}

// Run receives until ctx ends. Events go to stdout; refusals and duplicates go to the log.
func (c *Listen) Run(ctx context.Context, log *slog.Logger, stdout io.Writer, command *kong.Context) (err error) {
	if c.ForwardTo != "" {
		return c.forward(ctx, command)
	}
	if c.Endpoint != "" || len(c.EventTypes) > 0 {
		return config.Usagef("--endpoint and --event-types are for --forward-to")
	}
	dir, err := os.MkdirTemp("", "outrider-listen-")
	if err != nil {
		return fmt.Errorf("make a directory for the ids seen: %w; set TMPDIR to one that can be written", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	// The file goes when the command ends, so syncing it would protect nothing.
	db, err := bbolt.Open(filepath.Join(dir, "inbox.db"), 0o600, &bbolt.Options{NoSync: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	store, err := receiver.NewBoltStore(db)
	if err != nil {
		return err
	}

	scheme, verified := schemeFor(c.Scheme, c.Secret), len(c.Secret) > 0
	format := formatHeard
	if c.JSON {
		format = formatHeardJSON
	}
	show := func(_ context.Context, d *receiver.Delivery) error {
		text, err := format(d, verified)
		if err == nil {
			_, err = io.WriteString(stdout, text)
		}
		return err
	}
	kit, err := receiver.New(store, show, receiver.Config{
		Secrets: c.Secret, Unverified: !verified, Scheme: scheme, SignatureHeader: c.SignatureHeader,
		MaxBodyBytes: int(c.MaxBody), Origins: []string{"*"}, Topics: []string{"*"},
		Workers: 1, // prints in order of arrival
		Log:     log,
	})
	if err != nil {
		return config.Usagef("check --secret and --scheme: %w", errors.Unwrap(err))
	}

	listener, err := httpserver.Listen(c.Listen)
	if err != nil {
		return err
	}
	url := "http://" + listener.Addr().String() + "/"
	if verified {
		log.Info("listening, and verifying signatures", "url", url, "scheme", scheme)
	} else {
		log.Warn("listening, but not verifying signatures: pass --secret to verify", "url", url)
	}
	return serveAndPrint(ctx, listener, kit, log)
}

// serveAndPrint stops the server before the printer, so that every event answered is printed.
func serveAndPrint(ctx context.Context, listener net.Listener, kit *receiver.Receiver, log *slog.Logger) error {
	printing, stopPrinting := context.WithCancel(context.WithoutCancel(ctx))
	printed := make(chan error, 1)
	go func() { printed <- kit.Run(printing) }()

	// A mux in front of the kit would redirect paths such as //hook, and webhooks follow no redirect.
	health := http.NewServeMux()
	ops.New().Mount(health)
	err := httpserver.Serve(ctx, listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if handler, pattern := health.Handler(r); pattern != "" {
			handler.ServeHTTP(w, r)
		} else {
			kit.ServeHTTP(w, r)
		}
	}), log)
	stopPrinting()
	return errors.Join(err, <-printed)
}

// schemeFor returns the scheme that was named, or else the one that the secrets belong to.
func schemeFor(named string, secrets []string) signature.Scheme {
	switch {
	case named != "":
		return signature.Scheme(strings.ToLower(named))
	case len(secrets) > 0 && (strings.HasPrefix(secrets[0], "whpk_") || strings.HasPrefix(secrets[0], "whsk_")):
		return signature.Ed25519
	}
	return signature.Standard
}
