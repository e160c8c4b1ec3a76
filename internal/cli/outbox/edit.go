package outbox

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

type editCmd struct {
	Flags
	ID       int64    `arg:"" help:"The row's id, from \"outbox rejected\"."`
	Set      []string `env:"-" sep:"none" placeholder:"COLUMN=VALUE" help:"Give a column a new value, such as tenant=acme. Repeatable."`
	DataFile string   `env:"-" placeholder:"FILE" help:"Replace the data with this file's bytes; - is standard input."`
	Requeue  bool     `env:"-" help:"Then requeue the row."`
}

func (c *editCmd) Run(ctx context.Context, stdout io.Writer) error {
	changes, err := c.changes()
	if err != nil {
		return err
	}
	return c.withOne(func(admin *relay.Admin) error {
		if err := admin.Mend(ctx, c.ID, changes...); err != nil {
			return err
		}
		if !c.Requeue {
			fmt.Fprintf(stdout, "Mended row %d. To send it: outrider outbox requeue %[1]d\n", c.ID)
			return nil
		}
		if err := admin.Requeue(ctx, c.ID); err != nil {
			return err
		}
		fmt.Fprintf(stdout, "Mended and requeued row %d.\n", c.ID)
		return nil
	})
}

func (c *editCmd) changes() (changes []relay.Change, err error) {
	for _, entry := range c.Set {
		column, value, ok := strings.Cut(entry, "=")
		if !ok {
			return nil, config.Usagef("--set %q: write it as COLUMN=VALUE", entry)
		}
		changes = append(changes, relay.Change{Column: strings.ToLower(column), Value: value})
	}
	if c.DataFile != "" {
		var data []byte
		if c.DataFile == "-" {
			data, err = io.ReadAll(os.Stdin)
		} else {
			data, err = os.ReadFile(c.DataFile)
		}
		if err != nil {
			return nil, fmt.Errorf("--data-file: %w", err)
		}
		text, binary := string(data), ""
		if !utf8.ValidString(text) || strings.Contains(text, "\x00") {
			text, binary = binary, text
		}
		changes = append(changes, relay.Change{Column: "data", Value: text}, relay.Change{Column: "data_binary", Value: binary})
	}
	if len(changes) == 0 {
		return nil, config.Usagef("say what to change, with --set COLUMN=VALUE or --data-file FILE")
	}
	return changes, nil
}

// RejectedRowArgs pick rejected rows.
type RejectedRowArgs struct {
	Flags
	IDs []int64 `arg:"" optional:"" name:"id" help:"The rows' ids, from \"outbox rejected\"."`
	All bool    `env:"-" help:"Every rejected row that has not been requeued."`
}

func (a *RejectedRowArgs) apply(ctx context.Context, stdout io.Writer, done string,
	one func(*relay.Admin, context.Context, int64) error, all func(*relay.Admin, context.Context) (int64, error),
) error {
	if a.All == (len(a.IDs) > 0) {
		return config.Usagef("give either the ids of rows or --all")
	}
	return a.withOne(func(admin *relay.Admin) error {
		for _, id := range a.IDs {
			if err := one(admin, ctx, id); err != nil {
				return err
			}
			fmt.Fprintf(stdout, "%s row %d.\n", done, id)
		}
		if a.All {
			n, err := all(admin, ctx)
			if err != nil {
				return err
			}
			fmt.Fprintf(stdout, "%s rejected rows: %d.\n", done, n)
		}
		return nil
	})
}

type requeueCmd struct{ RejectedRowArgs }

func (c *requeueCmd) Run(ctx context.Context, stdout io.Writer) error {
	return c.apply(ctx, stdout, "Requeued", (*relay.Admin).Requeue, (*relay.Admin).RequeueAll)
}

type discardCmd struct{ RejectedRowArgs }

func (c *discardCmd) Run(ctx context.Context, stdout io.Writer) error {
	return c.apply(ctx, stdout, "Discarded", (*relay.Admin).Discard, (*relay.Admin).DiscardAll)
}
