package main

import (
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/cli/outbox"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

// RelayFlags are embedded by every command that relays.
type RelayFlags struct {
	outbox.Flags
	OutboxPollInterval time.Duration `group:"Outbox" default:"100ms" help:"Time between polls while the table is empty."`
	OutboxLease        time.Duration `group:"Outbox" default:"3s" help:"How long the other relays of a table wait for one that has gone silent."`
}

// relays builds a relay for each --outbox, which may be none. shared gives the settings that these
// flags do not. The caller runs each, and adds its Ready to the readiness checks.
func (f RelayFlags) relays(b *broker.Broker, shared relay.Config) ([]*relay.Relay, error) {
	shared.PollInterval, shared.Lease = f.OutboxPollInterval, f.OutboxLease
	var relays []*relay.Relay
	for _, o := range f.Outboxes() {
		shared.Outbox = o
		r, err := relay.New(b, shared)
		if err != nil {
			return nil, config.Usagef("--outbox: %w", err)
		}
		relays = append(relays, r)
	}
	return relays, nil
}
