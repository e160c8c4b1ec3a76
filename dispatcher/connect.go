package dispatcher

import (
	"cmp"
	"fmt"

	"github.com/nats-io/nats.go" //nolint:depguard // the caller's connection is of this type

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Connect returns a dispatcher that a program can run in its own process. regionKey is what
// `outrider region-key` prints, and takes the place of cfg.Keys. It opens a connection of its own,
// to the servers of nc and as the same user, since it needs other settings for reconnecting.
// [Dispatcher.Run] closes that, and nc stays the caller's.
func Connect(nc *nats.Conn, regionKey string, cfg Config) (*Dispatcher, error) {
	key, err := registry.ParseSealKey(regionKey)
	if err != nil {
		return nil, fmt.Errorf("the region key: %w", err)
	}
	cfg.Keys = registry.Keyring{key}
	cfg.Region = cmp.Or(cfg.Region, model.DefaultRegion)
	if err := model.CheckRegion(cfg.Region); err != nil {
		return nil, err
	}
	own := stream.ConfigLike(nc)
	own.Name, own.Domain, own.Inbox, own.Log = "outrider dispatcher "+cfg.Region, cfg.NATSDomain, broker.RegionInbox(cfg.Region), cfg.Log
	b, err := broker.Connect(own)
	if err != nil {
		return nil, err
	}
	cfg.ownsBroker = true
	d, err := New(b, cfg)
	if err != nil {
		b.Close()
	}
	return d, err
}
