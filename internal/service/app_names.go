package service

import "strings"

const (
	maxLabel    = 128
	maxChannels = 10
	maxTags     = 5
)

func isAlphanumeric(r rune) bool {
	return r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9'
}

// isName reports whether text is 1 to limit letters, digits and characters of punctuation.
func isName(text string, limit int, punctuation string) bool {
	foreign := func(r rune) bool { return !isAlphanumeric(r) && !strings.ContainsRune(punctuation, r) }
	return text != "" && len(text) <= limit && !strings.ContainsFunc(text, foreign)
}

// checkName checks a name by Svix's rule for event types and uids.
func checkName(field, name string) error {
	if !isName(name, maxName, "-_.") {
		return invalid(field, "%.64q is not a valid name", name).WithHint("use 1 to %d of A-Z a-z 0-9 - _ and the full stop", maxName)
	}
	return nil
}

// checkOwnName checks a name that a path takes in place of an id, and which so must not look like one.
func checkOwnName(field, name, idPrefix string) error {
	if strings.HasPrefix(name, idPrefix) {
		return invalid(field, "starts with %s, as only ids may", idPrefix).WithHint("choose another")
	}
	return checkName(field, name)
}

// checkLabels checks channels or tags. They hold no comma or quote, so they can be joined and put in a filter.
func checkLabels(field string, labels []string, limit int) error {
	if len(labels) > limit {
		return invalid(field, "has %d entries", len(labels)).WithHint("use at most %d", limit)
	}
	for i, label := range labels {
		if !isName(label, maxLabel, "-_.:+") {
			return invalid(IndexPath(field, i), "%.64q is not a valid name", label).
				WithHint("use 1 to %d of A-Z a-z 0-9 - _ : + and the full stop", maxLabel)
		}
	}
	return nil
}

func splitLabels(joined string) []string {
	if joined == "" {
		return nil
	}
	return strings.Split(joined, ",")
}

func emptyList(field string) error {
	return invalid(field, "is an empty list").WithHint("leave it out, or send null")
}
