package outbox

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

type initCmd struct {
	Flags
	Strict bool `env:"-" help:"Add constraints, so that a bad row fails in the transaction that writes it."`
	Print  bool `env:"-" help:"Print the SQL instead of running it. --outbox may then be just postgres, mysql or sqlite."`
}

func (c *initCmd) Run(ctx context.Context, stdout io.Writer) error {
	if len(c.Outbox) == 0 {
		return config.Usagef(noOutbox)
	}
	for _, o := range c.Outboxes() {
		if scheme := strings.TrimRight(o.URL, ":/"); c.Print && !strings.Contains(scheme, ":") {
			o.URL = scheme + "://localhost/any" // never connected to
		}
		err := withAdmin(o, func(admin *relay.Admin) error {
			if c.Print {
				return c.print(stdout, admin)
			}
			err := admin.Init(ctx)
			if err == nil && c.Strict {
				err = admin.MakeStrict(ctx)
			}
			if err != nil {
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

func (c *initCmd) print(stdout io.Writer, admin *relay.Admin) error {
	text := admin.SQL()
	if c.Strict {
		rules, err := admin.StrictSQL()
		if err != nil {
			return err
		}
		text += "\n" + rules
	}
	_, err := io.WriteString(stdout, text)
	return err
}
