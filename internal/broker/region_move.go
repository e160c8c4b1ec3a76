package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// allRegionStreams ends with the state, whose presence says that the others exist.
func (b *Broker) allRegionStreams(region string) []jetstream.StreamConfig {
	return append(b.regionStreams(region), stateTable(b.Accounts, region).Config())
}

// MoveRegion moves a region's streams from the hub's account to its own, with their sequences and
// times. Hubs spool the region's new deliveries meanwhile. If it is interrupted, call it again.
func (b *Broker) MoveRegion(ctx context.Context, region string) error {
	as := b.Accounts
	if err := as.Refresh(ctx); err != nil {
		return err
	}
	as.mu.Lock()
	own, linked := as.links[region]
	placed, shared := as.placed[region], slices.Contains(as.shared, region)
	as.mu.Unlock()
	switch {
	case !linked:
		return fmt.Errorf("there are no credentials for the account of region %s; put them beside the hub's own, in a file whose name adds .region-%[1]s", region)
	case own.err != nil:
		return own.err
	case !shared && placed == "":
		return fmt.Errorf("the hub's account has no streams of region %s", region)
	}
	if placed != placedApart && placed != placedCopied {
		if err := b.copyRegion(ctx, region, own.conn); err != nil {
			return err
		}
	}
	for _, cfg := range b.allRegionStreams(region) {
		if err := own.conn.SetSubjects(ctx, stream.Name(cfg.Name), cfg.Subjects...); err != nil {
			return fmt.Errorf("open %s: %w", cfg.Name, err)
		}
	}
	if err := as.place(ctx, region, placedApart); err != nil {
		return err
	}
	for _, cfg := range b.allRegionStreams(region) {
		if err := b.conn.Stream(stream.Name(cfg.Name)).Delete(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (b *Broker) copyRegion(ctx context.Context, region string, to *stream.Conn) error {
	if err := checkApart(ctx, region, to); err != nil {
		return err
	}
	if open, err := b.State.IsOpen(ctx, region); err == nil && !open {
		return fmt.Errorf("no hub of this release has opened region %s yet; upgrade the hubs first", region)
	}
	if err := b.Accounts.place(ctx, region, placedMoving); err != nil {
		return err
	}
	if !retry.Sleep(ctx, 2*refreshEvery) {
		return ctx.Err()
	}
	// A hub or a dispatcher that has not noticed can store nothing that the copies would lack.
	streams := b.allRegionStreams(region)
	for _, cfg := range streams {
		subjects := make([]string, len(cfg.Subjects))
		for i, subject := range cfg.Subjects {
			subjects[i] = "outrider.moving." + subject
		}
		if err := b.conn.SetSubjects(ctx, stream.Name(cfg.Name), subjects...); err != nil {
			return fmt.Errorf("close %s: %w", cfg.Name, err)
		}
	}
	// The copies stay closed until all are there, so that no dispatcher starts on a part of them.
	for _, cfg := range streams {
		if err := copyStream(ctx, stream.Name(cfg.Name), b.conn, to); err != nil {
			return fmt.Errorf("copy %s: %w", cfg.Name, err)
		}
	}
	return b.Accounts.place(ctx, region, placedCopied)
}

// copyStream replaces whatever an earlier try has left.
func copyStream(ctx context.Context, name stream.Name, from, to *stream.Conn) (err error) {
	file, err := os.CreateTemp("", "outrider-move-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close(), os.Remove(file.Name())) }()
	shape, err := from.Stream(name).Snapshot(ctx, file)
	if err != nil {
		return err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	if err := to.Stream(name).Delete(ctx); err != nil {
		return err
	}
	if err := to.RestoreWith(ctx, shape, shape.Config.Replicas, file); err != nil {
		return err
	}
	return retry.Do(ctx, slog.New(slog.DiscardHandler), "replicate", func() error { return to.Stream(name).Replicated(ctx) })
}

// ClearRegion empties the streams in a region's own account. The leading hub then sets it up again.
func (b *Broker) ClearRegion(ctx context.Context, region string) error {
	if err := b.Accounts.Refresh(ctx); err != nil {
		return err
	}
	if !b.Accounts.Apart(region) {
		return fmt.Errorf("region %s has no NATS account of its own", region)
	}
	for _, cfg := range b.allRegionStreams(region) {
		if err := b.Stream(stream.Name(cfg.Name)).Purge(ctx, "", 0); err != nil && !errors.Is(err, stream.ErrNoStream) {
			return err
		}
	}
	return nil
}
