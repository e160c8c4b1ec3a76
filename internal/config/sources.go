package config

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// setting is what one source says about one flag.
type setting struct {
	values []string
	list   bool   // values are separate items, not one text that may hold commas
	origin string // where it was found, for errors
}

// source returns nil for a flag that it does not set.
type source func(*kong.Flag) *setting

// sources fills in, for kong, the flags that the command line left out.
type sources struct {
	ranked []source // strongest first; made on first use, when the command line is known
}

func (*sources) Validate(*kong.Application) error { return nil }

func (s *sources) Resolve(ctx *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	found, err := s.find(ctx, flag)
	if err != nil || found == nil {
		return nil, err
	}
	value, err := found.token(flag)
	if err == nil {
		// kong parses the value again later, but its error would not say where a bad value came from.
		scan := kong.Scan().PushTyped(value, kong.FlagValueToken)
		target := reflect.New(flag.Target.Type()).Elem()
		if target.Kind() == reflect.Pointer {
			target.Set(reflect.New(target.Type().Elem()))
		}
		err = flag.Mapper.Decode(&kong.DecodeContext{Value: flag.Value, Scan: scan}, target)
	}
	if err != nil {
		return nil, fmt.Errorf("%w (from %s)", err, found.origin)
	}
	return value, nil
}

// load reads the settings file, if there is one.
func (s *sources) load(ctx *kong.Context) error {
	s.ranked = []source{commandLine(ctx), environment}
	path, err := s.find(ctx, findFlag(ctx.Flags(), "config"))
	if err != nil || path == nil {
		return err
	}
	inFile, err := readSettingsFile(path.values[0], ctx)
	s.ranked = append(s.ranked, inFile...)
	return err
}

// find asks each source in turn. A secret and its twin count as one flag, so a file named on the
// command line beats a secret in a variable.
func (s *sources) find(ctx *kong.Context, flag *kong.Flag) (*setting, error) {
	for _, lookup := range s.ranked {
		found := lookup(flag)
		if flag.Tag.Has("secret") {
			twin := findFlag(ctx.Flags(), flag.Name+twinSuffix)
			if path := lookup(twin); path != nil {
				if found != nil {
					return nil, fmt.Errorf("both %s and %s are set; keep one", found.origin, path.origin)
				}
				twin.Target.SetString(path.values[0])
				return readSecret(path.values[0], flag)
			}
		}
		if found != nil {
			return found, nil
		}
	}
	return nil, nil
}

// prepare runs before any flag is resolved.
func (s *sources) prepare(ctx *kong.Context) error {
	if s.ranked != nil {
		return nil
	}
	if err := s.load(ctx); err != nil {
		return err
	}
	// kong does not ask about flags on the command line, so a clash there would go unseen.
	for _, flag := range ctx.Flags() {
		if flag.Tag.Has("secret") && s.ranked[0](flag) != nil {
			if _, err := s.find(ctx, flag); err != nil {
				return err
			}
		}
	}
	return nil
}

func commandLine(ctx *kong.Context) source {
	return func(flag *kong.Flag) *setting {
		if !slices.ContainsFunc(ctx.Path, func(p *kong.Path) bool { return p.Flag == flag }) {
			return nil
		}
		return &setting{values: []string{fmt.Sprint(ctx.FlagValue(flag))}, origin: "--" + flag.Name}
	}
}

// environment treats an empty variable as unset, because that is how Compose passes one on.
func environment(flag *kong.Flag) *setting {
	for _, name := range flag.Envs {
		if value := strings.TrimSpace(os.Getenv(name)); value != "" {
			return &setting{values: []string{value}, origin: name}
		}
	}
	return nil
}

// readSecret reads one secret, or one a line for a repeatable flag.
func readSecret(path string, flag *kong.Flag) (*setting, error) {
	lines, err := ReadSecrets(path)
	if err != nil {
		return nil, err
	}
	if !flag.IsSlice() {
		lines = []string{strings.Join(lines, "\n")}
	}
	return &setting{values: lines, list: flag.IsSlice(), origin: path}, nil
}

// token puts the setting in the form that kong's decoder for flag takes.
func (s *setting) token(flag *kong.Flag) (any, error) {
	switch {
	case !s.list:
		return s.values[0], nil
	case flag.IsMap():
		return kong.JoinEscaped(s.values, flag.Tag.MapSep), nil
	case !flag.IsSlice():
		return nil, errors.New("takes one value, not a list")
	case flag.Tag.Sep != -1:
		return kong.JoinEscaped(s.values, flag.Tag.Sep), nil
	}
	items := make([]any, len(s.values))
	for i, v := range s.values {
		items[i] = v
	}
	return items, nil
}
