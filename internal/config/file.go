package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"go.yaml.in/yaml/v3"
)

// settingsFile is a --config file. A key at the top sets that flag on every command that has it;
// a mapping under a command's name holds keys for that command alone.
type settingsFile struct {
	path     string
	sections map[*kong.Node]map[string]*setting
}

// readSettingsFile checks the whole file, and returns the sections that apply to the command being
// run, the most specific first.
func readSettingsFile(path string, ctx *kong.Context) ([]source, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, fmt.Errorf("--config: %w", err)
	}
	root, err := parseYAML(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	f := settingsFile{path, map[*kong.Node]map[string]*setting{}}
	if err := f.readSection(root, ctx.Model.Node); err != nil {
		return nil, err
	}
	var ranked []source
	for node := ctx.Selected(); node != nil; node = node.Parent {
		ranked = append(ranked, func(flag *kong.Flag) *setting {
			if len(flag.Envs) == 0 {
				return nil
			}
			return f.sections[node][flag.Name]
		})
	}
	return ranked, nil
}

func (f settingsFile) readSection(mapping *yaml.Node, command *kong.Node) error {
	flags := flagsOf(command)
	known := make([]string, len(flags))
	for i, flag := range flags {
		known[i] = flag.Name
	}
	section := map[string]*setting{}
	f.sections[command] = section
	seen := map[string]bool{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], followAlias(pair[1])
		name := strings.ReplaceAll(strings.ToLower(key.Value), "_", "-")
		origin := fmt.Sprintf("%s:%d", f.path, key.Line)
		child := slices.IndexFunc(command.Children, func(n *kong.Node) bool { return n.Name == name })
		var err error
		switch {
		case child >= 0 && value.Kind == yaml.MappingNode:
			if f.sections[command.Children[child]] != nil {
				return fmt.Errorf("%s: the section %q appears twice; merge them", origin, key.Value)
			}
			err = f.readSection(value, command.Children[child])
		case child >= 0 && value.Tag == "!!null":
		case !slices.Contains(known, name):
			err = unknownKey(origin, key.Value, name, known, command)
		case seen[name]:
			err = fmt.Errorf("%s: %q is set twice; keep one, or give a list", origin, key.Value)
		case value.Kind == yaml.MappingNode && flags[slices.Index(known, name)].Tag.Has("object"):
			seen[name] = true
			section[name], err = objectFrom(value, origin)
		default:
			seen[name] = true
			section[name], err = settingFrom(value, origin)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func unknownKey(origin, key, name string, known []string, command *kong.Node) error {
	for _, child := range command.Children {
		if child.Name == name {
			return fmt.Errorf("%s: %q is a command; indent its settings below it", origin, key)
		}
		known = append(known, child.Name)
	}
	return fmt.Errorf("%s: unknown key %q; the nearest known one is %q", origin, key, Nearest(name, known))
}

// flagsOf lists the flags that command inherits, has, or has below it, and that a file can set.
func flagsOf(command *kong.Node) []*kong.Flag {
	var found []*kong.Flag
	add := func(flags []*kong.Flag) {
		for _, flag := range flags {
			if len(flag.Envs) > 0 && flag.Name != "config" {
				found = append(found, flag)
			}
		}
	}
	for node := command.Parent; node != nil; node = node.Parent {
		add(node.Flags)
	}
	for queue := []*kong.Node{command}; len(queue) > 0; queue = append(queue[1:], queue[0].Children...) {
		add(queue[0].Flags)
	}
	return found
}

// settingFrom keeps each value as it was typed, so a token of digits or a version such as 1.10
// is not turned into a number on the way.
func settingFrom(value *yaml.Node, origin string) (*setting, error) {
	switch {
	case value.Tag == "!!null", value.Kind == yaml.SequenceNode && len(value.Content) == 0:
		return nil, nil
	case value.Kind == yaml.ScalarNode:
		return &setting{values: []string{value.Value}, origin: origin}, nil
	}
	found := &setting{list: true, origin: origin}
	for _, item := range value.Content {
		item = followAlias(item)
		if item.Kind == yaml.ScalarNode {
			found.values = append(found.values, item.Value)
		}
	}
	if value.Kind != yaml.SequenceNode || len(found.values) != len(value.Content) {
		return nil, fmt.Errorf("%s: expected a value or a list of values; quote one that holds a colon or brackets", origin)
	}
	return found, nil
}
