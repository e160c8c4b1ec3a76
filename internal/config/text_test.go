package config

import (
	"strings"
	"testing"
)

func TestYAMLErrorNamesWhatPastingLeft(t *testing.T) {
	for text, says := range map[string]string{
		"deny:\n\t- a.example":           "line 2 is indented with a tab",
		"```yaml\nversion: 1\n```":       "line 1 is a Markdown fence",
		"# a\u00a0note\nversion:\u00a01": "line 2 has a no-break space",
	} {
		if _, err := parseYAML(text); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v, want %q", text, err, says)
		}
	}
}
