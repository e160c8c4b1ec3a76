package cli

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

func each[A, B any](items []A, convert func(A) B) []B {
	out := make([]B, len(items))
	for i, item := range items {
		out[i] = convert(item)
	}
	return out
}

// brief puts text on one line of at most limit characters.
func brief(text string, limit int) string {
	runes := []rune(strings.Join(strings.Fields(text), " "))
	if len(runes) > limit {
		return string(runes[:limit-1]) + "…"
	}
	return string(runes)
}

// when writes a time in the local zone.
func when(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

// whenExactly adds the zone, and how far off the time is.
func whenExactly(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	distance := roughly(wire.Duration(time.Since(t))) + " ago"
	if time.Until(t) > 0 {
		distance = "in " + roughly(wire.Duration(time.Until(t)))
	}
	return t.Local().Format(time.DateTime+" MST") + " (" + distance + ")"
}

func roughly(d wire.Duration) string {
	unit := time.Second
	switch d := time.Duration(d); {
	case d > 48*time.Hour:
		unit = 24 * time.Hour
	case d > time.Hour:
		unit = time.Minute
	}
	return wire.Duration(time.Duration(d).Round(unit)).String()
}

func number[N int | int64 | uint64](n N) string { return fmt.Sprint(n) }

func counted[N int | int64 | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return number(n) + " " + many
}

func perSecond(rate float64) string {
	return only(rate > 0, strconv.FormatFloat(rate, 'f', -1, 64)+" a second")
}

func only(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// joined leaves out the parts that are empty.
func joined(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}

// pairs writes a line for each key, in order.
func pairs(m map[string]string, separator string) string {
	return strings.Join(each(slices.Sorted(maps.Keys(m)), func(key string) string { return key + separator + m[key] }), "\n")
}
