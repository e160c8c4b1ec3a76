package service

import (
	"strings"
	"unicode"
)

func keyword(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

func firstError(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

func checkRate(perSecond float64) error {
	if perSecond == 0 || perSecond >= minRate && perSecond <= maxRate {
		return nil
	}
	return invalid("rate_limit", "is out of range").
		WithHint("use 0.00001 to %d requests a second, or null for no limit", maxRate)
}

func checkLength(field, text string, limit int) error {
	if len(text) > limit {
		return invalid(field, "is %d bytes long", len(text)).WithHint("use at most %d", limit)
	}
	return nil
}

func checkLine(field, text string, limit int) error {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return invalid(field, "has a line break or another control character").WithHint("remove it")
	}
	return checkLength(field, text, limit)
}
