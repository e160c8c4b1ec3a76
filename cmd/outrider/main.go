// Command outrider delivers webhooks. Run it with --help for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/outrider-webhooks/outrider/internal/cli"
	"github.com/outrider-webhooks/outrider/internal/cli/outbox"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// root lists the commands. A command's Run method may take a context.Context, which ends on
// SIGTERM or an interrupt; a *slog.Logger; and an io.Writer, which is standard output.
type root struct {
	config.Common

	Demo       demoCmd        `cmd:"" help:"See it work: a shop, three subscribers and a tally, in ten seconds."`
	Serve      serveCmd       `cmd:"" help:"Run everything in one process."`
	Hub        hubCmd         `cmd:"" help:"Run the API, portal, router and history against a NATS cluster."`
	Relay      relayCmd       `cmd:"" help:"Move committed outbox rows into NATS."`
	Dispatcher dispatcherCmd  `cmd:"" help:"Send one region's deliveries."`
	RegionKey  regionKeyCmd   `cmd:"" help:"Derive the key that a region's dispatchers need."`
	Egress     egressCmd      `cmd:"" help:"Run the egress proxy, through which dispatchers reach subscribers."`
	Outbox     outbox.Command `cmd:"" help:"Create the outbox table, and tend its rejected rows."`

	Permissions permissionsCmd `cmd:"" help:"Write the NATS permissions for a region, a relay or a producer."`
	Region      regionCmd      `cmd:"" help:"Move a region to a NATS account of its own, or empty it."`
	Doctor      doctorCmd      `cmd:"" help:"Check the NATS servers and the stored data, and mend what is damaged."`
	Backup      backupCmd      `cmd:"" help:"Copy every stream to a directory."`
	Restore     restoreCmd     `cmd:"" help:"Fill an empty NATS server or data directory from a backup."`

	Endpoint cli.Endpoint `cmd:"" help:"Create, change, test and replay endpoints."`
	Event    cli.Event    `cmd:"" help:"Send events, and find what became of one."`
	Delivery cli.Delivery `cmd:"" help:"See why a delivery failed, and send it again."`
	Type     cli.Type     `cmd:"" help:"Keep the catalogue of event types."`
	Tenant   cli.Tenant   `cmd:"" help:"List and delete tenants, and see who changed what."`
	Token    cli.Token    `cmd:"" help:"Make and revoke API tokens and portal links."`
	Status   cli.Status   `cmd:"" help:"Say what is stuck, why, and what to do."`
	Import   cli.Import   `cmd:"" help:"Copy endpoints from a file, or everything from a Svix server."`

	Completion cli.Completion `cmd:"" help:"Print the completion script for a shell."`

	Listen  cli.Listen `cmd:"" help:"Receive webhooks locally and print them, or forward a tenant's events to a local server."`
	Verify  cli.Verify `cmd:"" help:"Check the signature of one request."`
	Bench   benchCmd   `cmd:"" help:"Measure delivery on this machine."`
	Version versionCmd `cmd:"" help:"Print the version."`
}

const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal starts the drain; a second ends the process at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func newParser(cli *root, stdout, stderr io.Writer, help kong.HelpPrinter) (*kong.Kong, error) {
	return config.NewParser(cli,
		kong.Help(help),
		kong.Name("outrider"),
		kong.Description("Outrider delivers webhooks: if the transaction committed, the subscriber gets those exact bytes."),
		kong.Writers(stdout, stderr),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
	)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var commands root
	help := briefHelp
	if i := slices.Index(args, helpAll); i >= 0 {
		args = slices.Replace(slices.Clone(args), i, i+1, "--help")
		help = kong.DefaultHelpPrinter
	}
	parser, err := newParser(&commands, stdout, stderr, help)
	if err != nil {
		fmt.Fprintln(stderr, "outrider:", err)
		return exitFailure
	}
	command, err := parser.Parse(withAliases(args))
	if err != nil {
		fmt.Fprintf(stderr, "outrider: %v\nRun \"%s --help\" for usage.\n", err, commandPath(err))
		return exitUsage
	}
	command.BindTo(ctx, (*context.Context)(nil))
	command.BindTo(stdout, (*io.Writer)(nil))
	err = command.Run(commands.Logger(stderr))
	if err == nil || ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return exitOK
	}
	fmt.Fprintln(stderr, "outrider:", err)
	if errors.As(err, new(config.UsageError)) {
		return exitUsage
	}
	if failure, ok := errors.AsType[*cli.Failure](err); ok {
		return failure.Code
	}
	return exitFailure
}

// withAliases accepts what people try first: no arguments, "help COMMAND" and "--version".
func withAliases(args []string) []string {
	switch {
	case len(args) == 0:
		return []string{"--help"}
	case args[0] == "help":
		return append(args[1:len(args):len(args)], "--help")
	case args[0] == "--version":
		return []string{"version"}
	}
	return args
}

// commandPath names the command that a parse error is about.
func commandPath(err error) string {
	words := []string{"outrider"}
	if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context != nil {
		for _, step := range parseErr.Context.Path {
			if step.Command != nil && !step.Command.Hidden {
				words = append(words, step.Command.Name)
			}
		}
	}
	return strings.Join(words, " ")
}
