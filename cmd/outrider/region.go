package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// regionSuffix, with a region's name, is added to the hub's NATS user and to the name of the file
// with its password or JWT, to give those for that region's account.
const regionSuffix = ".region-"

// regionLogins finds the hub's credentials for the regions' accounts, by region.
func (f NATSFlags) regionLogins() (map[string]broker.Login, error) {
	own := cmp.Or(f.NATSCreds, f.passwordFile)
	if own == "" {
		return nil, nil
	}
	files, err := os.ReadDir(filepath.Dir(own))
	if err != nil && !os.IsPermission(err) { // a hub in one account needs no right to list the directory
		return nil, err
	}
	logins := map[string]broker.Login{}
	for _, file := range files {
		region, found := strings.CutPrefix(file.Name(), filepath.Base(own)+regionSuffix)
		if !found || model.CheckRegion(region) != nil {
			continue
		}
		path := own + regionSuffix + region
		text, err := config.ReadText(path)
		if err != nil {
			return nil, err
		}
		login := f
		if f.NATSCreds != "" {
			login.NATSCreds = path
		} else {
			login.NATSUser = f.user() + regionSuffix + region
			login.NATSPassword = text
		}
		cfg, err := login.brokerConfig("hub for region "+region, nil)
		if err != nil {
			return nil, err
		}
		logins[region] = broker.Login{Config: cfg, Version: text}
	}
	return logins, nil
}

type regionCmd struct {
	Move  regionMoveCmd  `cmd:"" help:"Move a region's streams from the hub's NATS account to its own, while the hubs run."`
	Clear regionClearCmd `cmd:"" help:"Empty the streams of a region whose edge was stolen. What waited there must then be replayed."`
}

// regionFlags name a region, and give the hub's credentials.
type regionFlags struct {
	Name string `arg:"" help:"The region's name."`
	NATSFlags
}

func (f regionFlags) with(ctx context.Context, log *slog.Logger, use func(*broker.Broker) error) error {
	if err := model.CheckRegion(f.Name); err != nil {
		return config.Usagef("%w", err)
	}
	if _, err := f.brokerConfig("region", log); err != nil {
		return err
	}
	return storeFlags{NATSFlags: f.NATSFlags}.with(ctx, log, 1, use)
}

type regionMoveCmd struct{ regionFlags }

func (regionMoveCmd) Help() string {
	return "First give the region an account, move its user there, and give the hubs a user in it; deployments/setup.sh does that. " +
		"Then reload NATS, restart the region's leaf nodes, and run this with a hub's NATS flags. The region's deliveries pause from the reload until this ends."
}

func (c regionMoveCmd) Run(ctx context.Context, log *slog.Logger, stdout io.Writer) error {
	return c.with(ctx, log, func(b *broker.Broker) error {
		err := b.MoveRegion(ctx, c.Name)
		if err == nil {
			fmt.Fprintf(stdout, "Region %s is in its own account.\n", c.Name)
		}
		return err
	})
}

type regionClearCmd struct{ regionFlags }

func (c regionClearCmd) Run(ctx context.Context, log *slog.Logger, stdout io.Writer) error {
	return c.with(ctx, log, func(b *broker.Broker) error {
		err := b.ClearRegion(ctx, c.Name)
		if err == nil {
			fmt.Fprintf(stdout, "Region %s is empty. For each of its endpoints, run: outrider endpoint replay ENDPOINT --since TIME --pending\n", c.Name)
		}
		return err
	})
}
