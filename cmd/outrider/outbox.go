package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

type outboxCmd struct {
	Init     outboxInitCmd     `cmd:"" help:"Create the outbox table. Safe to run again."`
	Rejected outboxRejectedCmd `cmd:"" aliases:"list" help:"List the rows that were set aside, and why."`
	Show     outboxShowCmd     `cmd:"" help:"Show a rejected row."`
	Mend     outboxMendCmd     `cmd:"" help:"Change a rejected row."`
	Requeue  outboxRequeueCmd  `cmd:"" help:"Have the relay try rejected rows again."`
	Discard  outboxDiscardCmd  `cmd:"" help:"Delete rejected rows for good."`
}

const noOutbox = "say which database with --outbox postgres://…, mysql://… or sqlite:PATH"

func withAdmin(o relay.Outbox, do func(*relay.Admin) error) error {
	admin, err := relay.NewAdmin(o)
	if err != nil {
		return config.Usagef("--outbox: %w", err)
	}
	return errors.Join(do(admin), admin.Close())
}

type outboxInitCmd struct {
	OutboxFlags
	Print bool `env:"-" help:"Print the SQL instead of running it. --outbox may then be just postgres, mysql or sqlite."`
}

func (c *outboxInitCmd) Run(ctx context.Context, stdout io.Writer) error {
	if len(c.Outbox) == 0 {
		return config.Usagef(noOutbox)
	}
	for _, o := range c.outboxes() {
		if scheme := strings.TrimRight(o.URL, ":/"); c.Print && !strings.Contains(scheme, ":") {
			o.URL = scheme + "://localhost/any" // never connected to
		}
		err := withAdmin(o, func(admin *relay.Admin) error {
			if c.Print {
				_, err := io.WriteString(stdout, admin.SQL())
				return err
			}
			if err := admin.Init(ctx); err != nil {
				return err
			}
			fmt.Fprintf(stdout, "The outbox in %s is ready.\n", admin.Name())
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
