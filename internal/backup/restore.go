package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// Restore creates the streams of a backup that has passed Check. It refuses a server that has any
// of Outrider's streams, and removes what it made if it fails.
func Restore(ctx context.Context, b *broker.Broker, dir string, m Manifest, log *slog.Logger) error {
	if streams, err := b.Streams(ctx); err != nil {
		return err
	} else if len(streams) > 0 {
		return fmt.Errorf("the server already has %d of Outrider's streams, and a restore overwrites nothing; restore to an empty one, before any hub starts on it", len(streams))
	}
	for i, p := range m.Streams {
		if err := restorePart(ctx, b, dir, p); err != nil {
			return errors.Join(fmt.Errorf("restore %s: %w", p.stream(), err), undo(context.WithoutCancel(ctx), b, m.Streams[:i+1]))
		}
	}
	for _, p := range m.Streams {
		err := retry.Do(ctx, log, "confirm the restored streams", func() error {
			// The replicas of a new stream need a moment, which is not worth a warning.
			for deadline := time.Now().Add(lease.Time); ; {
				err := b.Stream(p.stream()).Replicated(ctx)
				if err == nil {
					return b.ForgetOwners(ctx, p.stream())
				}
				if time.Now().After(deadline) || !retry.Sleep(ctx, 50*time.Millisecond) {
					return err
				}
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func restorePart(ctx context.Context, b *broker.Broker, dir string, p Part) error {
	if p.SHA256 == "" {
		return b.Restore(ctx, p.Shape, nil)
	}
	f, err := os.Open(fileOf(dir, p.stream()))
	if err != nil {
		return err
	}
	return errors.Join(b.Restore(ctx, p.Shape, f), f.Close())
}

// undo keeps a hub from starting on half of a backup.
func undo(ctx context.Context, b *broker.Broker, parts []Part) error {
	for _, p := range parts {
		if err := b.Stream(p.stream()).Delete(ctx); err != nil {
			return fmt.Errorf("the server is left with part of the backup; empty its store before you use it: %w", err)
		}
	}
	return nil
}
