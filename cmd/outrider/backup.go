package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/outrider-webhooks/outrider/internal/backup"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/datadir"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
)

// connectTimeout is how long a command that someone waits for tries to reach NATS.
const connectTimeout = 10 * time.Second

// storeFlags name the streams of a NATS server, or those of a stopped `outrider serve`.
type storeFlags struct {
	DataDir string `default:"outrider-data" placeholder:"DIR" help:"Data directory of a stopped outrider serve. Used if there is no --nats-url."`
	NATSFlags
}

func (f storeFlags) checkExists() error {
	if _, err := os.Stat(filepath.Join(f.DataDir, "nats")); f.NATSURL == "" && err != nil {
		return config.Usagef("%s holds no streams; give the --data-dir of outrider serve, or --nats-url", f.DataDir)
	}
	return nil
}

func (f storeFlags) with(ctx context.Context, log *slog.Logger, replicas int, use func(*broker.Broker) error) error {
	cfg, err := f.brokerConfig("backup", log)
	if f.NATSURL == "" {
		dir, err := datadir.Open(f.DataDir)
		if err != nil {
			return err
		}
		defer dir.Close()
		if err := dir.CheckClock(); err != nil {
			return err
		}
		server, err := embedded.Start(embedded.Config{Dir: dir.File("nats"), Log: log})
		if err != nil {
			return err
		}
		defer server.Stop()
		cfg = server.ClientConfig("outrider backup")
	} else if err != nil {
		return err
	}
	cfg.Replicas = replicas
	b, err := broker.Connect(cfg)
	if err != nil {
		return err
	}
	defer b.Close()
	for deadline := time.Now().Add(connectTimeout); b.Connected() != nil; {
		if time.Now().After(deadline) || !retry.Sleep(ctx, 50*time.Millisecond) {
			return b.Connected()
		}
	}
	if f.NATSURL != "" {
		b.Accounts.Use(f.regionLogins)
		if err := b.Accounts.Refresh(ctx); err != nil {
			return err
		}
	}
	// The error does not wrap context.Canceled, which main would report as a clean exit.
	if err = use(b); err != nil && ctx.Err() != nil {
		return fmt.Errorf("interrupted: %s", err.Error())
	}
	return err
}

type backupCmd struct {
	Dir string `arg:"" help:"A new directory for the backup."`
	storeFlags
}

func (c backupCmd) Run(ctx context.Context, log *slog.Logger, stdout io.Writer) error {
	if err := c.checkExists(); err != nil {
		return err
	}
	return c.with(ctx, log, 1, func(b *broker.Broker) error {
		m, err := backup.Take(ctx, b, c.Dir, log)
		if err == nil {
			fmt.Fprintf(stdout, "Backed up %s to %s.\nThe master key is not in the backup, and a restore is of no use without it.\n", describeBackup(m), c.Dir)
		}
		return err
	})
}

type restoreCmd struct {
	Dir      string `arg:"" help:"The directory that outrider backup wrote."`
	Check    bool   `help:"Only check that the backup is whole."`
	Replicas int    `group:"NATS" default:"1" help:"Copies of each stream; 3 on a cluster."`
	storeFlags
}

func (c restoreCmd) Run(ctx context.Context, log *slog.Logger, stdout io.Writer) error {
	if c.Replicas < 1 || c.Replicas > 5 || c.Replicas > 1 && c.NATSURL == "" {
		return config.Usagef("--replicas must be from 1 to 5, and above 1 needs a cluster at --nats-url")
	}
	m, err := backup.Check(c.Dir)
	if err != nil {
		return err
	}
	if c.Check {
		fmt.Fprintf(stdout, "%s is whole: %s.\n", c.Dir, describeBackup(m))
		return nil
	}
	return c.with(ctx, log, c.Replicas, func(b *broker.Broker) error {
		err := backup.Restore(ctx, b, c.Dir, m, log)
		if err == nil {
			fmt.Fprintf(stdout, "Restored %s.\nStart Outrider with the master key that it had then.\n", describeBackup(m))
		}
		return err
	})
}

func describeBackup(m backup.Manifest) string {
	var events, queued uint64
	for _, p := range m.Streams {
		queued += p.Deliveries
		if stream.Name(p.Config.Name) == broker.EventsStream {
			events = p.State.Msgs
		}
	}
	return fmt.Sprintf("%d events and %d queued deliveries in %d streams, as of %s", events, queued, len(m.Streams), m.Began.Format(time.RFC3339))
}
