package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/outrider-webhooks/outrider/internal/bench"
	"github.com/outrider-webhooks/outrider/internal/config"
)

type benchCmd struct {
	Scenario []string `default:"standard" env:"-" placeholder:"NAME" help:"Scenarios to run: standard, all, or their names."`
	Fsync    []string `default:"always,1s" env:"-" placeholder:"MODE" help:"Values of serve's --fsync to run each scenario with."`
	Scale    float64  `default:"1" help:"Multiply the number of events by this. Below 1, most scenarios with many endpoints also have fewer."`
	Dir      string   `env:"-" placeholder:"DIR" help:"Make the data directories here, to measure that disk. Default: the temporary directory."`
	ServeArg []string `env:"-" sep:"none" placeholder:"ARG" help:"Add this argument to each serve command, as in --serve-arg=--log-successes=1. Repeatable."`
	JSON     bool     `name:"json" help:"Print the results as JSON."`
}

// Help is shown by --help.
func (benchCmd) Help() string {
	return "It runs a real serve process on 1 KiB events from 64 publishers, checks that every event arrives, " +
		"and compares the rate with that of the same publishers posting straight to the same sink.\n\nScenarios:\n\n" + bench.Describe()
}

func (c benchCmd) Run(ctx context.Context, stdout io.Writer) error {
	if settings := os.Getenv(bench.NATSServerEnv); settings != "" {
		return bench.RunNATSServer(ctx, settings)
	}
	if c.Scale <= 0 || c.Scale > 100 {
		return config.Usagef("--scale must be above 0 and at most 100")
	}
	for _, mode := range c.Fsync {
		if err := new(fsync).UnmarshalText([]byte(mode)); err != nil {
			return config.Usagef("--fsync: %w", err)
		}
	}
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	report, err := bench.Run(ctx, bench.Config{
		Binary: binary, Scenarios: c.Scenario, Fsync: c.Fsync, Scale: c.Scale, Dir: c.Dir, ServeArgs: c.ServeArg,
		Progress: os.Stderr, Terminal: term.IsTerminal(int(os.Stderr.Fd())),
	})
	switch {
	case errors.Is(err, bench.ErrUnknownScenario):
		return config.Usagef("--scenario: %w", err)
	case err != nil:
		return err
	case c.JSON:
		out := json.NewEncoder(stdout)
		out.SetIndent("", "  ")
		return out.Encode(report)
	}
	return report.WriteTable(stdout)
}
