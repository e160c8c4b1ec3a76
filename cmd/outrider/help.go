package main

import (
	"fmt"
	"slices"

	"github.com/alecthomas/kong"
)

// everydayFlags are those that `serve --help` shows.
var everydayFlags = []string{
	"help", "config", "listen", "data-dir", "public-url", "tls-cert", "tls-key", "admin-token-file", "master-key-file",
	"outbox", "allow-cidr", "allow-http", "payload-retention",
}

const helpAll = "--help-all"

// briefHelp leaves out the flags of serve that few people need.
func briefHelp(options kong.HelpOptions, ctx *kong.Context) error {
	if command := ctx.Selected(); command == nil || command.Name != "serve" {
		return kong.DefaultHelpPrinter(options, ctx)
	}
	left := 0
	for _, flag := range ctx.Flags() {
		flag.Group = nil
		if !flag.Hidden && !slices.Contains(everydayFlags, flag.Name) {
			flag.Hidden = true
			left++
		}
	}
	if err := kong.DefaultHelpPrinter(options, ctx); err != nil {
		return err
	}
	_, err := fmt.Fprintf(ctx.Stdout, "\nRun \"outrider serve %s\" for the other %d flags.\n", helpAll, left)
	return err
}
