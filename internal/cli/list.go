package cli

import (
	"context"
	"maps"
	"net/url"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

const maxPage = 1000

// PageFlags choose one page of a list.
type PageFlags struct {
	Limit  int    `env:"-" short:"n" default:"50" help:"Most items to show, up to 1000."`
	Cursor string `env:"-" placeholder:"CURSOR" help:"Go on from where an earlier page ended."`
}

// SpanFlags bound the time at which events were accepted.
type SpanFlags struct {
	Since moment `env:"-" placeholder:"TIME" help:"From this time: 2h for two hours ago, a local date or time as tables show it, or RFC 3339."`
	Until moment `env:"-" placeholder:"TIME" help:"Before this time."`
}

func (f SpanFlags) add(query url.Values) url.Values {
	for name, m := range map[string]moment{"since": f.Since, "until": f.Until} {
		if !m.IsZero() {
			query.Set(name, m.UTC().Format(time.RFC3339Nano))
		}
	}
	return query
}

// listing is how a list is shown.
type listing[T any] struct {
	header string
	row    func(T) []string
}

// page prints one page of a list, or the text none if the list is empty.
func (l listing[T]) page(ctx context.Context, s *session, r client.Request, page PageFlags, none string) error {
	return showPage(ctx, s, r, page, none, l.print)
}

// showPage is [listing.page] for a list that is not shown as a table.
func showPage[T any](ctx context.Context, s *session, r client.Request, page PageFlags, none string, printAll func(*session, []T)) error {
	if page.Limit < 1 || page.Limit > maxPage {
		return config.Usagef("--limit must be from 1 to %d; go on with --cursor, or use export for events and deliveries", maxPage)
	}
	query := url.Values{"limit": {strconv.Itoa(page.Limit)}, "cursor": {page.Cursor}}
	maps.Copy(query, r.Query)
	return show(ctx, s, client.Get(r.Path, query), func(list wire.List[T]) {
		if len(list.Items) > 0 {
			printAll(s, list.Items)
		} else if list.NextCursor == "" {
			s.note("%s", none)
		}
		if list.NextCursor != "" {
			s.note("There are more: add --cursor=%s", list.NextCursor)
		}
	})
}

func (l listing[T]) print(s *session, items []T) { s.table(l.header, each(items, l.row)) }

// every reads a whole list.
func every[T any](ctx context.Context, s *session, path string, filter url.Values) ([]T, error) {
	query := url.Values{"limit": {strconv.Itoa(maxPage)}}
	maps.Copy(query, filter)
	var items []T
	for {
		list, _, err := call[wire.List[T]](ctx, s, client.Get(path, query))
		items = append(items, list.Items...)
		if err != nil || list.NextCursor == "" {
			return items, err
		}
		query.Set("cursor", list.NextCursor)
	}
}

// pause waits between two polls.
func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return explain(ctx.Err())
	}
}
