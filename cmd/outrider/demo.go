package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/outrider-webhooks/outrider/internal/cli/demo"
)

type demoCmd struct {
	Keep   bool   `env:"-" help:"Go on with live traffic, and print a link to the portal."`
	Listen string `env:"-" default:"127.0.0.1:0" placeholder:"ADDR" help:"Address of the demo's server. Port 0 is any free one."`
}

func (c demoCmd) Run(ctx context.Context, stdout io.Writer) error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find this program, to run its server: %w", err)
	}
	// A closed terminal or pipe must leave time to clean up, too.
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	err = demo.Run(ctx, demo.Config{Executable: self, Listen: c.Listen, Keep: c.Keep}, stdout)
	if ctx.Err() != nil {
		return nil
	}
	return err
}
