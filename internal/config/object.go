package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"go.yaml.in/yaml/v3"
)

// maxObjectDepth stops an alias that holds itself.
const maxObjectDepth = 16

// objectFrom reads the mapping of a flag that is tagged "object", and whose value is JSON.
func objectFrom(mapping *yaml.Node, origin string) (*setting, error) {
	text, err := toJSON(mapping, maxObjectDepth)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", origin, err)
	}
	return &setting{values: []string{string(text)}, origin: origin}, nil
}

func toJSON(node *yaml.Node, depth int) (json.RawMessage, error) {
	node = followAlias(node)
	switch {
	case depth == 0:
		return nil, errors.New("the mapping is nested too deeply")
	case node.Kind == yaml.MappingNode:
		return mappingToJSON(node, depth)
	case node.Kind == yaml.SequenceNode:
		items := []json.RawMessage{}
		for _, child := range node.Content {
			item, err := toJSON(child, depth-1)
			if err != nil {
				return nil, err
			}
			items = append(items, item)
		}
		return json.Marshal(items)
	case node.Tag == "!!null":
		return json.RawMessage("null"), nil
	case node.Tag == "!!bool":
		value, err := strconv.ParseBool(node.Value)
		return strconv.AppendBool(nil, value), err
	case (node.Tag == "!!int" || node.Tag == "!!float") && json.Valid([]byte(node.Value)):
		return json.RawMessage(node.Value), nil
	}
	return json.Marshal(node.Value)
}

func mappingToJSON(mapping *yaml.Node, depth int) (json.RawMessage, error) {
	members := map[string]json.RawMessage{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		name := pair[0].Value
		if members[name] != nil {
			return nil, fmt.Errorf("%q is set twice; keep one", name)
		}
		value, err := toJSON(pair[1], depth-1)
		if err != nil {
			return nil, err
		}
		members[name] = value
	}
	return json.Marshal(members)
}
