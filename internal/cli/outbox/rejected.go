package outbox

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

type rejectedCmd struct {
	Flags
	Limit int  `env:"-" default:"1000" help:"List at most this many, oldest first."`
	JSON  bool `name:"json" env:"-" help:"Print JSON."`
}

func (c *rejectedCmd) Run(ctx context.Context, stdout io.Writer) error {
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
			list.More = len(list.Items) == c.Limit
			if list.More {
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

type showCmd struct {
	Flags
	ID   int64 `arg:"" help:"The row's id, from \"outbox rejected\"."`
	Raw  bool  `env:"-" xor:"form" help:"Write only the data, byte for byte, to save and edit."`
	JSON bool  `name:"json" env:"-" xor:"form" help:"Print JSON."`
}

func (c *showCmd) Run(ctx context.Context, stdout io.Writer) error {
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
