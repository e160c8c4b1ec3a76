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
	// A translation that one type gives its category serves all of them, so that they stay together.
	headings := map[string]string{}
	for _, t := range types {
		headings[t.Category] = cmp.Or(headings[t.Category], translated(t.CategoryTranslations, wanted))
	}
	for i, t := range types {
		types[i].Category = cmp.Or(headings[t.Category], t.Category, "General")
		types[i].DisplayName = cmp.Or(translated(t.DisplayNameTranslations, wanted), t.DisplayName)
		types[i].Description = cmp.Or(translated(t.Translations, wanted), t.Description)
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

// translated tries only the browser's first language. The untranslated text may already be in that
// language, so falling back to the second one could give a worse match.
func translated(translations map[string]string, wanted []language.Tag) string {
	if len(wanted) == 0 {
		return ""
	}
	base, _ := wanted[0].Base()
	return cmp.Or(translations[wanted[0].String()], translations[base.String()])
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
