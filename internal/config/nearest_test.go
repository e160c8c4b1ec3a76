package config

import "testing"

func TestOnlyANearNameIsSuggested(t *testing.T) {
	known := []string{"expires_in", "url", "endpoint_id", "event_types"}
	for name, want := range map[string]string{
		"expires":     `did you mean "expires_in"?`,
		"EventTypes":  `did you mean "event_types"?`,
		"uri":         `did you mean "url"?`,
		"endpoint":    `did you mean "endpoint_id"?`,
		"read_only":   "",
		"id":          "",
		"description": "",
		"":            "",
	} {
		if got := DidYouMean(name, known); got != want {
			t.Errorf("%q: got %q, want %q", name, got, want)
		}
	}
}
