// Package config holds what every command shares: settings from flags, variables and a file, and
// the flags that several commands embed.
//
// A command is a kong struct. Beyond kong's own tags:
//
//   - every flag is also an OUTRIDER_* variable and a key in the --config file, unless it is
//     tagged env:"-";
//   - a string or []string flag tagged secret:"" gains a -file twin, and receives the file's text;
//   - a time.Duration takes days ("7d"), and a netip.Prefix takes a bare address.
package config

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// Common holds the flags of every command. The root of the command tree embeds it.
type Common struct {
	Config string `placeholder:"FILE" help:"YAML file of settings, keyed by flag name. A flag beats a variable, which beats the file."`
	LogFlags
}

// UsageError is a mistake in how a command was called. The program exits 2 on it.
type UsageError struct{ error }

// Usagef returns a [UsageError].
func Usagef(format string, args ...any) error { return UsageError{fmt.Errorf(format, args...)} }

// Unwrap returns the cause.
func (e UsageError) Unwrap() error { return e.error }

// NewParser builds the parser for root, which embeds [Common]. It serves one call of Parse.
func NewParser(root any, options ...kong.Option) (*kong.Kong, error) {
	settings := &sources{}
	parser, err := kong.New(root, append([]kong.Option{
		kong.TypeMapper(reflect.TypeFor[time.Duration](), mapper("duration", ParseDuration)),
		kong.TypeMapper(reflect.TypeFor[netip.Prefix](), mapper("range", parsePrefix)),
		kong.WithBeforeResolve(settings.prepare),
		kong.Resolvers(settings),
		kong.ValueFormatter(helpText),
	}, options...)...)
	if err != nil {
		return nil, err
	}
	return parser, prepareFlags(parser.Model.Node)
}

func mapper[T any](what string, parse func(string) (T, error)) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
		var text string
		if err := ctx.Scan.PopValueInto(what, &text); err != nil {
			return err
		}
		value, err := parse(text)
		if err == nil {
			target.Set(reflect.ValueOf(value))
		}
		return err
	}
}

const twinSuffix = "-file"

// prepareFlags names each flag's environment variable, and adds a -file flag for each secret. Variables
// are read by this package and not by kong, because kong ranks a file above them and prints their values
// in errors.
func prepareFlags(node *kong.Node) error {
	var flags []*kong.Flag
	for _, flag := range node.Flags {
		flags = append(flags, flag)
		flag.Tag.Envs = nil
		switch {
		case flag.Name == "help", len(flag.Envs) == 1 && flag.Envs[0] == "-":
			flag.Envs = nil
		case len(flag.Envs) == 0:
			flag.Envs = []string{"OUTRIDER_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))}
		}
		if flag.Tag.Has("secret") {
			if findFlag(node.Flags, flag.Name+twinSuffix) != nil {
				return errors.New("--" + flag.Name + twinSuffix + " is declared twice")
			}
			flags = append(flags, twinOf(flag))
		}
	}
	node.Flags = flags
	for _, child := range node.Children {
		if err := prepareFlags(child); err != nil {
			return err
		}
	}
	return nil
}

func twinOf(secret *kong.Flag) *kong.Flag {
	help := "Read --" + secret.Name + " from a file."
	twin := &kong.Flag{PlaceHolder: "FILE", Group: secret.Group, Hidden: secret.Hidden}
	twin.Value = &kong.Value{
		Flag: twin, Name: secret.Name + twinSuffix, Help: help, OrigHelp: help, Tag: &kong.Tag{},
		Mapper:       mapper("file", func(path string) (string, error) { return path, nil }),
		Target:       reflect.New(reflect.TypeFor[string]()).Elem(),
		DefaultValue: reflect.ValueOf(""),
	}
	for _, name := range secret.Envs {
		twin.Envs = append(twin.Envs, name+"_FILE")
	}
	return twin
}

// SecretFile returns the path of the file from which a secret flag was read, or "".
func SecretFile(ctx *kong.Context, flag string) string {
	if twin := findFlag(ctx.Flags(), flag+twinSuffix); twin != nil {
		return twin.Target.String()
	}
	return ""
}

func findFlag(flags []*kong.Flag, name string) *kong.Flag {
	for _, flag := range flags {
		if flag.Name == name {
			return flag
		}
	}
	return nil
}

func helpText(value *kong.Value) string {
	if value.Flag == nil || len(value.Flag.Envs) == 0 {
		return value.Help
	}
	return value.Help + " ($" + value.Flag.Envs[0] + ")"
}
