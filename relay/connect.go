package relay

import (
	"github.com/nats-io/nats.go" //nolint:depguard // the caller's connection is of this type

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/registry" //nolint:depguard // only for the catalogue
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Connect returns a relay that a service can run in its own process. It opens a connection of its
// own, to the servers of nc and as the same user, since it needs other settings for reconnecting.
// [Relay.Run] closes that, and nc stays the caller's. Unless cfg.Validate is set, events are checked
// against the hub's catalogue.
func Connect(nc *nats.Conn, cfg Config) (*Relay, error) {
	own := stream.ConfigLike(nc)
	own.Name, own.Domain, own.Inbox, own.Log = "outrider relay", cfg.NATSDomain, broker.RelayInbox, cfg.Log
	b, err := broker.Connect(own)
	if err != nil {
		return nil, err
	}
	if cfg.Validate == nil {
		cfg.Validate = registry.PeekValidator(b).ForIntake
	}
	r, err := New(b, cfg)
	if err != nil {
		b.Close()
		return nil, err
	}
	r.ownsBroker = true
	return r, nil
}
