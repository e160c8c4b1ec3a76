package main

import (
	"regexp"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

// OutboxFlags say where the outboxes are.
type OutboxFlags struct {
	Outbox       []string `secret:"" sep:"none" group:"Outbox" placeholder:"URL" help:"Database with an outbox table: postgres://…, mysql://… or sqlite:PATH. Repeatable."`
	OutboxMode   string   `group:"Outbox" placeholder:"MODE" help:"poll (the default) or, for PostgreSQL, wal (log tailing) or notify."`
	OutboxTable  string   `group:"Outbox" placeholder:"NAME" help:"The table's name, or SCHEMA.NAME. Default: outrider_outbox."`
	OutboxPreset string   `group:"Outbox" placeholder:"NAME" help:"Read an existing table of a known layout: debezium."`
	OutboxColumn []string `group:"Outbox" placeholder:"FIELD=COLUMN" help:"Read an existing table, taking FIELD from COLUMN or from a 'constant'. Repeatable."`
}

// nextURL finds where one variable holds several URLs. A comma alone may be part of a URL.
var nextURL = regexp.MustCompile(`(?i)[,\s]+((postgres|postgresql|mysql|mariadb)://|sqlite3?:)`)

func (f OutboxFlags) outboxes() (all []relay.Outbox) {
	for _, urls := range f.Outbox {
		for url := range strings.SplitSeq(nextURL.ReplaceAllString(urls, "\x00$1"), "\x00") {
			all = append(all, relay.Outbox{URL: url, Mode: relay.Mode(f.OutboxMode), Table: f.OutboxTable, Preset: f.OutboxPreset, Columns: f.OutboxColumn})
		}
	}
	return all
}

// RelayFlags are embedded by every command that relays.
type RelayFlags struct {
	OutboxFlags
	OutboxPollInterval time.Duration `group:"Outbox" default:"100ms" help:"Time between polls while the table is empty."`
	OutboxLease        time.Duration `group:"Outbox" default:"3s" help:"How long the other relays of a table wait for one that has gone silent."`
}

// relays builds a relay for each --outbox, which may be none. shared gives the settings that these
// flags do not. The caller runs each, and adds its Ready to the readiness checks.
func (f RelayFlags) relays(b *broker.Broker, shared relay.Config) ([]*relay.Relay, error) {
	shared.PollInterval, shared.Lease = f.OutboxPollInterval, f.OutboxLease
	var relays []*relay.Relay
	for _, shared.Outbox = range f.outboxes() {
		r, err := relay.New(b, shared)
		if err != nil {
			return nil, config.Usagef("--outbox: %w", err)
		}
		relays = append(relays, r)
	}
	return relays, nil
}
