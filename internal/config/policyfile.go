package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/outrider-webhooks/outrider/egress"
)

// PolicyFile is the egress proxy's file of clients and host lists.
type PolicyFile struct {
	Deny    []string
	Clients []egress.Client // nil if the file has no clients key; without their tokens
	// TokenFiles holds the path of each client's tokens, by its name.
	TokenFiles map[string]string
}

// ReadPolicyFile reads a policy file strictly, because a rule that is misspelt or cut off must
// never read as no rule.
func ReadPolicyFile(path string) (PolicyFile, error) {
	text, err := ReadText(path)
	if err != nil {
		return PolicyFile{}, err
	}
	file, err := parsePolicyFile(text)
	if err != nil {
		return PolicyFile{}, fmt.Errorf("%s: %w", path, err)
	}
	for name, tokenFile := range file.TokenFiles {
		if !filepath.IsAbs(tokenFile) {
			file.TokenFiles[name] = filepath.Join(filepath.Dir(path), tokenFile)
		}
	}
	return file, nil
}

func parsePolicyFile(text string) (PolicyFile, error) {
	root, err := parseYAML(text)
	if err != nil {
		return PolicyFile{}, err
	}
	file := PolicyFile{TokenFiles: map[string]string{}}
	var version string
	err = eachKey(root, []string{"version", "deny", "clients"}, func(key string, value *yaml.Node) (err error) {
		switch key {
		case "version":
			version = value.Value
		case "deny":
			file.Deny, err = hostPatterns(value)
		case "clients":
			err = file.readClients(value)
		}
		return err
	})
	switch {
	case version != "" && version != "1":
		err = fmt.Errorf("version %q is unknown to this release, which reads version 1", version)
	case err == nil && version == "":
		err = errors.New(`the line "version: 1" is missing`)
	}
	return file, err
}

func (f *PolicyFile) readClients(clients *yaml.Node) error {
	if clients.Kind != yaml.MappingNode || len(clients.Content) == 0 {
		return fmt.Errorf("line %d: clients needs at least one name below it, each with its settings indented", clients.Line)
	}
	known := []string{"allow", "deny", "report_only", "max_tunnels", "token_file"}
	for pair := range slices.Chunk(clients.Content, 2) {
		client := egress.Client{Name: pair[0].Value}
		err := eachKey(followAlias(pair[1]), known, func(key string, value *yaml.Node) (err error) {
			switch key {
			case "allow":
				client.Allow, err = hostPatterns(value)
			case "deny":
				client.Deny, err = hostPatterns(value)
			case "report_only":
				if value.Decode(&client.ReportOnly) != nil {
					return fmt.Errorf("line %d: report_only is true or false", value.Line)
				}
			case "max_tunnels":
				client.MaxTunnels, err = strconv.Atoi(value.Value)
				if err != nil || client.MaxTunnels < 1 {
					return fmt.Errorf("line %d: max_tunnels is a whole number above 0", value.Line)
				}
			case "token_file":
				f.TokenFiles[client.Name] = value.Value
				if value.Value == "" {
					return fmt.Errorf("line %d: token_file is the path of one file", value.Line)
				}
			}
			return err
		})
		if err != nil {
			return err
		}
		f.Clients = append(f.Clients, client)
	}
	return nil
}

// eachKey visits a mapping whose keys must be among known, in any case, with dashes or underscores.
func eachKey(mapping *yaml.Node, known []string, visit func(key string, value *yaml.Node) error) error {
	if mapping.Kind != yaml.MappingNode && mapping.Tag != "!!null" {
		return fmt.Errorf("line %d: expected keys among %s", mapping.Line, strings.Join(known, ", "))
	}
	seen := map[string]bool{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key := strings.ReplaceAll(strings.ToLower(pair[0].Value), "-", "_")
		switch {
		case !slices.Contains(known, key):
			return fmt.Errorf("line %d: unknown key %q; the nearest known one is %q", pair[0].Line, pair[0].Value, Nearest(key, known))
		case seen[key]:
			return fmt.Errorf("line %d: %q is set twice; merge them", pair[0].Line, key)
		}
		seen[key] = true
		if err := visit(key, followAlias(pair[1])); err != nil {
			return err
		}
	}
	return nil
}

// hostPatterns never returns nil: deleting the last line of an allow list must not open every host.
func hostPatterns(value *yaml.Node) ([]string, error) {
	found, err := settingFrom(value, fmt.Sprintf("line %d", value.Line))
	if found == nil {
		return []string{}, err
	}
	return found.values, nil
}
