package portal

import (
	"cmp"
	"slices"

	"golang.org/x/text/language"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

type category struct {
	Name  string
	Types []wire.EventType
}

// categories reads the catalogue in alphabetical order, described in the browser's language.
func (v *visit) categories() ([]category, error) {
	types, err := all(func(page wire.Page) (wire.List[wire.EventType], error) {
		return v.p.service.EventTypes(v.ctx, "", page)
	})
	wanted, _, _ := language.ParseAcceptLanguage(v.r.Header.Get("Accept-Language")) // a bad header asks for nothing
	for i, t := range types {
		types[i].Category = cmp.Or(t.Category, "General")
		types[i].Description = translated(t, wanted)
	}
	slices.SortFunc(types, func(a, b wire.EventType) int {
		return cmp.Or(cmp.Compare(a.Category, b.Category), cmp.Compare(a.Name, b.Name))
	})
	var groups []category
	for _, t := range types {
		if len(groups) == 0 || groups[len(groups)-1].Name != t.Category {
			groups = append(groups, category{Name: t.Category})
		}
		last := &groups[len(groups)-1]
		last.Types = append(last.Types, t)
	}
	return groups, err
}

// translated tries only the browser's first language. The untranslated description may already be
// in that language, so falling back to the second one could give a worse match.
func translated(t wire.EventType, wanted []language.Tag) string {
	if len(wanted) == 0 {
		return t.Description
	}
	base, _ := wanted[0].Base()
	return cmp.Or(t.Translations[wanted[0].String()], t.Translations[base.String()], t.Description)
}

func listEventTypes(v *visit, _ service.Tenant) error {
	groups, err := v.categories()
	if err != nil {
		return err
	}
	v.Title = "Event types"
	v.Tab = "types"
	return render(v, "catalogue", groups)
}
