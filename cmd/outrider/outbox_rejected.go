package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

// withOne is for the commands that take a row's id, which means something in one outbox only.
func (f OutboxFlags) withOne(do func(*relay.Admin) error) error {
	switch all := f.outboxes(); len(all) {
	case 0:
		return config.Usagef(noOutbox)
	case 1:
		return withAdmin(all[0], do)
	default:
		return config.Usagef("%d outboxes are configured; name one with --outbox", len(all))
	}
}

type outboxRejectedCmd struct {
	OutboxFlags
	Limit int  `env:"-" default:"1000" help:"List at most this many, oldest first."`
	JSON  bool `name:"json" env:"-" help:"Print JSON."`
}

func (c *outboxRejectedCmd) Run(ctx context.Context, stdout io.Writer) error {
	if c.Limit < 1 {
		return config.Usagef("--limit must be 1 or more")
	}
	return c.withOne(func(admin *relay.Admin) error {
		list := struct {
			Items []relay.RejectedRow `json:"items"`
			More  bool                `json:"more,omitempty"`
		}{Items: []relay.RejectedRow{}}
		for row, err := range admin.Rejected(ctx) {
			if err != nil {
				return err
			}
			if list.More = len(list.Items) == c.Limit; list.More {
				break
			}
			list.Items = append(list.Items, row)
		}
		if c.JSON {
			return json.NewEncoder(stdout).Encode(list)
		}
		if len(list.Items) == 0 {
			fmt.Fprintln(stdout, "No rows are rejected.")
			return nil
		}
		table := tabwriter.NewWriter(stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ID\tREJECTED\tTENANT\tTYPE\tREASON")
		for _, row := range list.Items {
			if row.Requeued {
				row.Reason = "(requeued) " + row.Reason
			}
			fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", row.ID, row.RejectedAt.Format(time.RFC3339),
				rowText(row.Tenant, 40), rowText(row.Type, 40), rowText(row.Reason, 500))
		}
		if list.More {
			fmt.Fprintln(table, "There are more; raise --limit to see them.")
		}
		return table.Flush()
	})
}

// rowText makes what a producer wrote safe for a terminal.
func rowText(text string, limit int) string {
	more := ""
	if len(text) > limit {
		for limit > 0 && !utf8.RuneStart(text[limit]) {
			limit--
		}
		text, more = text[:limit], "…"
	}
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		text = strconv.Quote(text)
	}
	return text + more
}

type outboxShowCmd struct {
	OutboxFlags
	ID   int64 `arg:"" help:"The row's id, from \"outbox rejected\"."`
	Raw  bool  `env:"-" xor:"form" help:"Write only the data, byte for byte, to save and edit."`
	JSON bool  `name:"json" env:"-" xor:"form" help:"Print JSON."`
}

func (c *outboxShowCmd) Run(ctx context.Context, stdout io.Writer) error {
	return c.withOne(func(admin *relay.Admin) error {
		row, err := admin.Row(ctx, c.ID)
		switch {
		case err != nil:
			return err
		case c.JSON:
			return json.NewEncoder(stdout).Encode(row)
		case c.Raw:
			_, err := stdout.Write(row.Data)
			return err
		}
		table := tabwriter.NewWriter(stdout, 0, 0, 2, ' ', 0)
		for _, line := range [][2]string{
			{"reason", row.Reason}, {"rejected_at", row.RejectedAt.Format(time.RFC3339)}, {"requeued", strconv.FormatBool(row.Requeued)},
			{"tenant", row.Tenant}, {"type", row.Type}, {"event_id", row.EventID}, {"source", row.Source}, {"subject", row.Subject},
			{"content_type", row.ContentType}, {"partition_key", row.PartitionKey}, {"extensions", row.Extensions},
			{"traceparent", row.Traceparent}, {"created_at", row.CreatedAt}, {"data", string(row.Data)},
		} {
			if line[1] != "" {
				fmt.Fprintf(table, "%s\t%s\n", line[0], rowText(line[1], 2000))
			}
		}
		return table.Flush()
	})
}

type outboxMendCmd struct {
	OutboxFlags
	ID       int64    `arg:"" help:"The row's id, from \"outbox rejected\"."`
	Set      []string `env:"-" sep:"none" placeholder:"COLUMN=VALUE" help:"Give a column a new value, such as tenant=acme. Repeatable."`
	DataFile string   `env:"-" placeholder:"FILE" help:"Replace the data with this file's bytes; - is standard input."`
	Requeue  bool     `env:"-" help:"Then requeue the row."`
}

func (c *outboxMendCmd) Run(ctx context.Context, stdout io.Writer) error {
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

func (c *outboxMendCmd) changes() (changes []relay.Change, err error) {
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
	OutboxFlags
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

type outboxRequeueCmd struct{ RejectedRowArgs }

func (c *outboxRequeueCmd) Run(ctx context.Context, stdout io.Writer) error {
	return c.apply(ctx, stdout, "Requeued", (*relay.Admin).Requeue, (*relay.Admin).RequeueAll)
}

type outboxDiscardCmd struct{ RejectedRowArgs }

func (c *outboxDiscardCmd) Run(ctx context.Context, stdout io.Writer) error {
	return c.apply(ctx, stdout, "Discarded", (*relay.Admin).Discard, (*relay.Admin).DiscardAll)
}
