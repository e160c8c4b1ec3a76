// Package demo shows Outrider at work on one screen: a shop commits orders to SQLite, a real
// server relays them, and local subscribers check what reaches them.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

// Config says how to run the demo.
type Config struct {
	// Executable is the outrider binary, whose serve command is run.
	Executable string
	// Listen is the server's address.
	Listen string
	// Keep goes on with live traffic after the tally, until the context ends.
	Keep bool
}

const (
	tenant = "acme"

	firstOrder, orderCount = 1001, 10
	// declinedOrder is rolled back. Orders follow it, so its event would have had time to arrive.
	declinedOrder = 1004
	orderGap      = 500 * time.Millisecond
	// waitTimeout bounds each wait. Only a machine that is far overloaded comes near it.
	waitTimeout = 90 * time.Second
)

// stage is everything that the demo has running.
type stage struct {
	shop        *shop
	server      *server
	subscribers []*subscriber
}

// Run plays the demo in a temporary directory, which it removes. It fails if the tally is wrong.
func Run(ctx context.Context, cfg Config, out io.Writer) (err error) {
	dir, err := os.MkdirTemp("", "outrider-demo-")
	if err != nil {
		return fmt.Errorf("make the demo's directory: %w; set TMPDIR to one that can be written", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	var s stage
	s.shop, err = openShop(ctx, filepath.Join(dir, "shop.db"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.shop.db.Close()) }()
	defer func() {
		for _, sub := range s.subscribers {
			sub.stop()
		}
	}()
	s.server, err = startServer(ctx, cfg, filepath.Join(dir, "data"), s.shop.url)
	if err != nil {
		return err
	}
	defer s.server.stop()

	for _, entry := range catalogue {
		if _, err := s.server.api.Bytes(ctx, client.JSON(http.MethodPut, client.Path("event-types", entry.Name), entry)); err != nil {
			return fmt.Errorf("describe %s: %w", entry.Name, err)
		}
	}
	for _, c := range cast {
		if err := s.subscribe(ctx, c); err != nil {
			return err
		}
	}
	view := newScreen(out, s.server.url)
	if err := s.play(ctx, view); err != nil {
		return err
	}
	result, err := s.tally(ctx)
	if err != nil {
		return err
	}
	view.showTally(result)
	switch {
	case !result.right():
		return errors.New("the tally is wrong; the server's log ends:\n" + s.server.log.tail())
	case cfg.Keep:
		return s.keep(ctx, cfg, out)
	}
	_, err = fmt.Fprintln(out, "\nNext: \"outrider demo --keep\" keeps it running, with the portal and live traffic.")
	return err
}

// subscribe starts a subscriber and registers its endpoint.
func (s *stage) subscribe(ctx context.Context, c character) error {
	sub, err := startSubscriber(c)
	if err != nil {
		return err
	}
	s.subscribers = append(s.subscribers, sub)
	in := c.endpoint
	in.URL, in.Secret = wire.Set(sub.url), wire.Set(sub.secret)
	if _, err := s.server.api.Bytes(ctx, client.JSON(http.MethodPost, client.Path("tenants", c.tenant, "endpoints"), in)); err != nil {
		return fmt.Errorf("register the %s subscriber: %w", c.name, err)
	}
	return nil
}

// play places the orders, and shows their progress until all have arrived or waitTimeout has passed.
func (s *stage) play(ctx context.Context, view *screen) error {
	frames := time.NewTicker(50 * time.Millisecond)
	defer frames.Stop()
	var orders []order
	for start := time.Now(); ; {
		if len(orders) < orderCount && (len(orders) == 0 || time.Since(orders[len(orders)-1].at) >= orderGap) {
			number := firstOrder + len(orders)
			o, err := s.shop.place(ctx, tenant, orderPaid, number, number == declinedOrder)
			if err != nil {
				return err
			}
			orders = append(orders, o)
		}
		rows, finished := make([]row, len(orders)), len(orders) == orderCount
		for i, o := range orders {
			rows[i] = row{order: o}
			for _, sub := range s.subscribers {
				rows[i].visits = append(rows[i].visits, sub.visitsOf(o.number))
			}
			finished = finished && rows[i].finished()
		}
		last := finished || time.Since(start) > waitTimeout
		view.showRows(rows, last)
		if last {
			return nil
		}
		select {
		case <-frames.C:
		case <-s.server.exited:
			return s.server.failure(ctx)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
