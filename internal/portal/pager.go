package portal

import "github.com/outrider-webhooks/outrider/internal/api/wire"

// pager holds the links under a list.
type pager struct{ Newest, Older string }

func (v *visit) page(limit int) wire.Page { return wire.Page{Limit: limit, Cursor: v.query("cursor")} }

func (v *visit) pager(next string) (p pager) {
	if v.query("cursor") != "" {
		p.Newest = v.with("cursor", "")
	}
	if next != "" {
		p.Older = v.with("cursor", next)
	}
	return p
}

// all reads every page of a list.
func all[T any](read func(wire.Page) (wire.List[T], error)) (items []T, err error) {
	for page := (wire.Page{Limit: 1000}); ; {
		list, err := read(page)
		items = append(items, list.Items...)
		if err != nil || list.NextCursor == "" {
			return items, err
		}
		page.Cursor = list.NextCursor
	}
}
