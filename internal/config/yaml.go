package config

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

// parseYAML returns the mapping that text holds, which is empty if text has only comments. An error also
// points out characters that pasting often introduces, since they are hard to see and the parser does not
// name them.
func parseYAML(text string) (*yaml.Node, error) {
	root, err := decodeYAML(text)
	if err == nil {
		return root, nil
	}
	for i, line := range strings.Split(text, "\n") {
		switch rest := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(rest, "#"):
		case strings.HasPrefix(rest, "\t"):
			return nil, fmt.Errorf("%w (line %d is indented with a tab; use spaces)", err, i+1)
		case strings.HasPrefix(rest, "```"):
			return nil, fmt.Errorf("%w (line %d is a Markdown fence; remove it)", err, i+1)
		case strings.Contains(rest, "\u00a0"):
			return nil, fmt.Errorf("%w (line %d has a no-break space; type an ordinary one)", err, i+1)
		}
	}
	return nil, err
}

func decodeYAML(text string) (*yaml.Node, error) {
	root := &yaml.Node{Kind: yaml.MappingNode}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		switch {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil && strings.Contains(text, "*."):
			return nil, fmt.Errorf(`%w (a value that starts with * needs quotes: "*.example.com")`, err)
		case err != nil:
			return nil, err
		case doc.Content[0].Tag == "!!null":
		case doc.Content[0].Kind != yaml.MappingNode:
			return nil, fmt.Errorf(`line %d: expected lines of "key: value"`, doc.Content[0].Line)
		case len(root.Content) > 0:
			return nil, fmt.Errorf("line %d: a second YAML document starts; remove the --- line", doc.Line)
		default:
			root = doc.Content[0]
		}
	}
}

func followAlias(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}
