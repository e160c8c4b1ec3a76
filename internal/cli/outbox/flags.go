package outbox

import (
	"regexp"
	"strings"

	"github.com/outrider-webhooks/outrider/relay"
)

// Flags say where the outboxes are.
type Flags struct {
	Outbox       []string `secret:"" sep:"none" group:"Outbox" placeholder:"URL" help:"Database with an outbox table: postgres://…, mysql://… or sqlite:PATH. Repeatable."`
	OutboxMode   string   `group:"Outbox" placeholder:"MODE" help:"poll (the default) or, for PostgreSQL, wal (log tailing) or notify."`
	OutboxTable  string   `group:"Outbox" placeholder:"NAME" help:"The table's name, or SCHEMA.NAME. Default: outrider_outbox."`
	OutboxPreset string   `group:"Outbox" placeholder:"NAME" help:"Read an existing table of a known layout: debezium."`
	OutboxColumn []string `group:"Outbox" placeholder:"FIELD=COLUMN" help:"Read an existing table, taking FIELD from COLUMN or from a 'constant'. Repeatable."`
}

// nextURL finds where one variable holds several URLs. A comma alone may be part of a URL.
var nextURL = regexp.MustCompile(`(?i)[,\s]+((postgres|postgresql|mysql|mariadb)://|sqlite3?:)`)

// Outboxes returns one outbox for each URL.
func (f Flags) Outboxes() (all []relay.Outbox) {
	for _, urls := range f.Outbox {
		for url := range strings.SplitSeq(nextURL.ReplaceAllString(urls, "\x00$1"), "\x00") {
			all = append(all, relay.Outbox{URL: url, Mode: relay.Mode(f.OutboxMode), Table: f.OutboxTable, Preset: f.OutboxPreset, Columns: f.OutboxColumn})
		}
	}
	return all
}
