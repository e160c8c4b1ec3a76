package portal

import (
	"errors"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

type typeChoices struct {
	Name    string
	Options []option
}

// picker offers the catalogue, and whatever else is chosen already.
func picker(groups []category, chosen []string) (choices []typeChoices) {
	rest := slices.Clone(chosen)
	for _, group := range groups {
		c := typeChoices{Name: group.Name}
		for _, t := range group.Types {
			o := option{Value: t.Name, Label: t.Name, Title: t.DisplayName, Chosen: slices.Contains(chosen, t.Name)}
			o.Hint, _, _ = strings.Cut(t.Description, "\n")
			if t.Deprecated {
				o.Hint = "Deprecated. " + t.Deprecation
			}
			c.Options = append(c.Options, o)
			rest = slices.DeleteFunc(rest, func(name string) bool { return name == t.Name })
		}
		choices = append(choices, c)
	}
	if len(rest) == 0 {
		return choices
	}
	c := typeChoices{Name: "Prefixes and other types"}
	for _, pattern := range rest {
		c.Options = append(c.Options, option{Value: pattern, Label: pattern, Chosen: true})
	}
	return slices.Insert(choices, 0, c)
}

// showEndpointForm shows the form, with the preview of its transform if one was asked for.
func showEndpointForm(v *visit, f *form, preview *wire.Preview) error {
	groups, err := v.categories()
	if err != nil {
		return err
	}
	page := struct {
		Form           *form
		Basic, More    []field
		Sections       []section
		Types          []typeChoices
		Preview        *wire.Preview
		Cancel, Submit string
	}{
		Form: f, Basic: f.fill(basicFields...), Types: picker(groups, f.values["type"]), Preview: preview,
		More: f.fill(field{Name: "event_types", Label: "By name or prefix", Code: true, Placeholder: "order.*",
			Hint: "Separate them with spaces. A prefix also takes types that are added later."}),
		Cancel: v.Base + "/endpoints", Submit: "Create endpoint",
	}
	for _, s := range sections {
		if s.ID == "shape" {
			s.Fields = slices.Insert(slices.Clone(s.Fields), 2, previewField(groups))
		}
		s.Fields = f.fill(s.Fields...)
		s.Open = s.ID == "shape" && preview != nil || slices.ContainsFunc(s.Fields, func(f field) bool { return f.Error != "" })
		page.Sections = append(page.Sections, s)
	}
	v.Title = "New endpoint"
	v.Tab = "endpoints"
	if id := v.r.PathValue("id"); id != "" {
		v.Title = "Edit endpoint"
		page.Cancel = v.endpointPath(id)
		page.Submit = "Save changes"
	}
	return render(v, "endpoint_form", page)
}

func previewField(groups []category) field {
	f := field{Name: "preview_type", Label: "Preview it with", Options: []option{{Label: "The latest event"}}}
	for _, o := range testTypes(groups, wire.Endpoint{}, "") {
		f.Options = append(f.Options, option{Value: o.Value, Label: "The example of " + o.Value})
	}
	return f
}

// previewTransform shows the form again as it was typed, with what its transform makes of an event.
func previewTransform(v *visit, tenant service.Tenant, f *form) error {
	preview, err := tenant.Bodies().Preview(v.ctx, wire.PreviewInput{Transform: f.get("transform"), ContentType: f.get("content_type"), Type: f.get("preview_type")})
	if refusal, ok := errors.AsType[*service.Error](err); ok && refusal.Field == "type" {
		refusal.Field = "preview_type"
		if f.get("preview_type") == "" {
			err = service.Errorf(service.Invalid, "preview_type", "needs an example, because there is no event yet")
		}
	}
	if err != nil {
		v.refuse(f, err, "transform", "content_type", "preview_type")
		return showEndpointForm(v, f, nil)
	}
	return showEndpointForm(v, f, &preview)
}

// newEndpoint shows the operator's defaults. Those that equal Outrider's own are shown as placeholders.
func newEndpoint(v *visit, _ service.Tenant) error {
	values := endpointValues(v.p.service.EndpointDefaults())
	for _, f := range endpointFields() {
		if values.Get(f.Name) == f.Placeholder {
			values.Del(f.Name)
		}
	}
	if types := v.r.URL.Query()["type"]; types != nil {
		values["type"] = types
	}
	return showEndpointForm(v, newForm(values), nil)
}

func editEndpoint(v *visit, tenant service.Tenant) error {
	ep, err := tenant.Endpoints().Get(v.ctx, v.r.PathValue("id"))
	if err != nil {
		return err
	}
	return showEndpointForm(v, newForm(endpointValues(ep)), nil)
}

func createEndpoint(v *visit, tenant service.Tenant) error {
	return saveEndpoint(v, tenant, "Your endpoint is ready", func(in wire.EndpointInput) (wire.Endpoint, error) { return tenant.Endpoints().Create(v.ctx, in) })
}

func updateEndpoint(v *visit, tenant service.Tenant) error {
	return saveEndpoint(v, tenant, "The endpoint has a new secret", func(in wire.EndpointInput) (wire.Endpoint, error) {
		return tenant.Endpoints().Update(v.ctx, v.r.PathValue("id"), in)
	})
}

// saveEndpoint stores the form. title heads the page that shows a secret, if one was made.
func saveEndpoint(v *visit, tenant service.Tenant, title string, save func(wire.EndpointInput) (wire.Endpoint, error)) error {
	f := newForm(v.r.PostForm)
	if f.values.Has("preview") {
		return previewTransform(v, tenant, f)
	}
	in := endpointInput(f)
	if v.unreadable(f) {
		return showEndpointForm(v, f, nil)
	}
	ep, err := save(in)
	if err != nil {
		v.refuse(f, err, endpointFieldNames()...)
		return showEndpointForm(v, f, nil)
	}
	v.back = v.endpointPath(ep.ID)
	v.Warnings = ep.Warnings
	switch {
	case ep.Secret != "":
		return showSecret(v, title, ep)
	case len(ep.Warnings) > 0:
		v.Notice = notices["saved"]
		return showEndpoint(v, tenant, nil)
	}
	return v.done("saved", nil)
}
