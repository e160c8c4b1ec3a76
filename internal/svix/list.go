package svix

import (
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	defaultLimit = 50
	maxLimit     = 250
	// backwardMark starts an iterator that pages backwards.
	backwardMark = "-"
)

type list[T any] struct {
	Data         []T     `json:"data"`
	Iterator     *string `json:"iterator"`
	PrevIterator *string `json:"prevIterator"`
	Done         bool    `json:"done"`
}

// window reads the parameters that every list takes.
func (q *query) window() service.Window {
	iterator, backward := strings.CutPrefix(q.text("iterator"), backwardMark)
	return service.Window{
		Limit: q.number("limit", defaultLimit, 1, maxLimit), Iterator: iterator, Backward: backward,
		After: q.time("after"), Before: q.time("before"),
	}
}

// descending reads the order of a list.
func (q *query) descending(fallback bool) bool {
	switch strings.ToLower(q.text("order")) {
	case "":
		return fallback
	case "ascending":
		return false
	case "descending":
		return true
	}
	q.refuse("order", "ascending or descending")
	return fallback
}

func listOf[A, B any](part service.Slice[A], id func(A) string, view func(A) B) list[B] {
	l := list[B]{Data: make([]B, len(part.Items)), Done: part.Done}
	for i, item := range part.Items {
		l.Data[i] = view(item)
	}
	if n := len(part.Items); n > 0 {
		l.Iterator = new(id(part.Items[n-1]))
		l.PrevIterator = new(backwardMark + id(part.Items[0]))
	}
	return l
}

// cut sorts a whole list by id, and returns a window of it.
func cut[T any](items []T, id func(T) string, descending bool, w service.Window) service.Slice[T] {
	direction := 1
	if descending {
		direction = -1
	}
	slices.SortFunc(items, func(a, b T) int { return direction * strings.Compare(id(a), id(b)) })
	at, found := slices.BinarySearchFunc(items, w.Iterator, func(item T, iterator string) int { return direction * strings.Compare(id(item), iterator) })
	switch {
	case w.Iterator == "":
		at = 0
	case w.Backward:
		return service.Slice[T]{Items: items[max(at-w.Limit, 0):at], Done: at <= w.Limit}
	case found:
		at++
	}
	rest := items[at:]
	return service.Slice[T]{Items: rest[:min(len(rest), w.Limit)], Done: len(rest) <= w.Limit}
}

// object is metadata that is written as {} when there is none.
func object(m map[string]string) map[string]string {
	if m == nil {
		return map[string]string{}
	}
	return m
}
