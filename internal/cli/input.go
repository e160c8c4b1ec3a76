package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/internal/config"
)

// maxInput stops a wrong path, such as a device, from filling memory.
const maxInput config.ByteSize = 256 << 20

// readInput reads a file, or standard input for "-".
func readInput(path string) ([]byte, error) {
	in := io.Reader(os.Stdin)
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, config.Usagef("%w", err)
		}
		defer f.Close() //nolint:errcheck // only read
		in = f
	}
	data, err := io.ReadAll(io.LimitReader(in, int64(maxInput)+1))
	switch {
	case err != nil:
		return nil, config.Usagef("%w", err)
	case len(data) > int(maxInput):
		return nil, config.Usagef("%s is larger than %s; split it", inputName(path), maxInput)
	}
	return data, nil
}

func inputName(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// stdinIsData reports whether something is piped or redirected in.
func stdinIsData() bool {
	info, err := os.Stdin.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice == 0
}

// readJSON reads JSON however an editor or a shell saved it. UTF-8 loses its byte order mark and
// nothing else.
func readJSON(path string) ([]byte, error) {
	data, err := readInput(path)
	if err != nil || utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 {
		return bytes.TrimPrefix(data, []byte("\ufeff")), err
	}
	text, err := config.DecodeText(data)
	if err != nil {
		return nil, config.Usagef("%s: %w", inputName(path), err)
	}
	return []byte(text), nil
}

// jsonValues splits text into the JSON values that follow one another in it, each with its own bytes.
func jsonValues(name string, text []byte) ([]json.RawMessage, error) {
	var values []json.RawMessage
	for decoder := json.NewDecoder(bytes.NewReader(text)); ; {
		var value json.RawMessage
		start := int(decoder.InputOffset())
		err := decoder.Decode(&value)
		switch {
		case errors.Is(err, io.EOF) && len(values) == 0:
			return nil, config.Usagef("%s is empty; it should hold JSON", name)
		case errors.Is(err, io.EOF):
			return values, nil
		case err != nil:
			// A decoder's offsets leave out the space between values, so the faulty one is read again.
			end := len(text)
			if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text[start:], &value)); ok {
				end = start + max(int(syntax.Offset)-1, 0)
			}
			return nil, config.Usagef("%s is not JSON: line %d: %w", name, 1+bytes.Count(text[:end], []byte("\n")), err)
		}
		values = append(values, value)
	}
}

// jsonArgument reads a flag that is JSON itself, or names a file of it.
func jsonArgument(flag, argument string) (json.RawMessage, error) {
	name, text := flag, []byte(argument)
	if trimmed := strings.TrimSpace(argument); !strings.HasPrefix(trimmed, "{") && !strings.HasPrefix(trimmed, "[") {
		var err error
		if text, err = readJSON(argument); err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		name = inputName(argument)
	}
	values, err := jsonValues(name, text)
	if err != nil {
		return nil, err
	}
	if len(values) > 1 {
		return nil, config.Usagef("%s holds %d JSON values; give one", name, len(values))
	}
	return values[0], nil
}

// members is a JSON object that is passed on as the user wrote it, for the hub to check.
type members map[string]json.RawMessage

func readMembers(flag, argument string) (members, error) {
	m := members{}
	if argument == "" {
		return m, nil
	}
	value, err := jsonArgument(flag, argument)
	if err == nil && (value[0] != '{' || json.Unmarshal(value, &m) != nil) {
		err = config.Usagef("%s is not a JSON object", flag)
	}
	return m, err
}

// cutPair splits NAME=VALUE at the first of the separators. Its error leaves out the text, which may be a secret.
func cutPair(flag, text, separators string) (name, value string, err error) {
	at := strings.IndexAny(text, separators)
	if at < 1 {
		return "", "", config.Usagef("write %s as NAME%cVALUE", flag, separators[0])
	}
	return strings.TrimSpace(text[:at]), text[at+1:], nil
}

// withPairs applies NAME=VALUE changes to a copy of m. An empty value removes its name.
func withPairs(m map[string]string, flag string, changes []string) (map[string]string, error) {
	changed := map[string]string{}
	maps.Copy(changed, m)
	for _, change := range changes {
		name, value, err := cutPair(flag, change, "=")
		if err != nil {
			return nil, err
		}
		changed[name] = value
		if value == "" {
			delete(changed, name)
		}
	}
	return changed, nil
}

// identifier is an argument that goes into a route. An empty one, as from an unset shell variable,
// would name another route.
type identifier string

func (id *identifier) UnmarshalText(text []byte) error {
	*id = identifier(strings.TrimSpace(string(text)))
	if *id == "" {
		return errors.New("is empty")
	}
	return nil
}
