package service

import (
	"cmp"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

const (
	defaultLimit = 100
	maxLimit     = 1000
	cursorMark   = "before:"
)

func pageLimit(p wire.Page) (int, error) {
	if p.Limit < 0 || p.Limit > maxLimit {
		return 0, BadLimit()
	}
	return cmp.Or(p.Limit, defaultLimit), nil
}

// BadLimit is the refusal of a page's limit, for an API that parses the limit itself.
func BadLimit() *Error {
	return invalid("limit", "is out of range").WithHint("use 1 to %d, and follow next_cursor for more", maxLimit)
}

func badCursor() *Error {
	return invalid("cursor", "is not one that this list gave").WithHint("pass next_cursor unchanged, or leave it out")
}

// paginate sorts items by falling key and cuts one page from them. The cursor holds a key, so
// additions and removals between pages neither repeat nor skip anything.
func paginate[T any](items []T, p wire.Page, key func(T) string) (page []T, next string, err error) {
	limit, err := pageLimit(p)
	if err != nil {
		return nil, "", err
	}
	if p.Cursor != "" {
		raw, err := base64.RawURLEncoding.DecodeString(p.Cursor)
		before, ok := strings.CutPrefix(string(raw), cursorMark)
		if err != nil || !ok {
			return nil, "", badCursor()
		}
		items = slices.DeleteFunc(items, func(item T) bool { return key(item) >= before })
	}
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(key(b), key(a)) })
	if len(items) > limit {
		items, next = items[:limit], base64.RawURLEncoding.EncodeToString([]byte(cursorMark+key(items[limit-1])))
	}
	return items, next, nil
}

// each converts a slice. The result is never nil, so that an empty list is [] in JSON.
func each[A, B any](from []A, convert func(A) B) []B {
	to := make([]B, len(from))
	for i, a := range from {
		to[i] = convert(a)
	}
	return to
}
