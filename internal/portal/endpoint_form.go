package portal

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/service"
)

var (
	defaults = model.NewEndpoint("")

	basicFields = []field{
		{Name: "url", Label: "URL", Type: "url", Required: true, Code: true, Placeholder: "https://example.com/webhooks", Hint: "Each event is sent here as a signed POST."},
		{Name: "description", Label: "Description", Type: "textarea", Hint: "Optional. Its first line names the endpoint in lists."},
	}
	advancedFields = []field{
		{Name: "filter", Label: "Filter", Type: "textarea", Code: true, Placeholder: "data.total > 100", Hint: "A CEL expression over the event's attributes and data. Only events that match are sent."},
		{Name: "headers", Label: "Extra headers", Type: "textarea", Code: true, Placeholder: "Authorization: Bearer …", Hint: "One a line. Saved values show as ***; leave that to keep them."},
		{Name: "format", Label: "Format", Options: []option{{Value: "structured", Label: "The whole CloudEvent as JSON"}, {Value: "binary", Label: "Data only, attributes in headers"},
			{Value: "plain", Label: "Data only"}}},
		{Name: "signature", Label: "Signature", Options: []option{{Value: "standard", Label: "Standard Webhooks (HMAC)"}, {Value: "ed25519", Label: "Standard Webhooks (Ed25519)"},
			{Value: "svix", Label: "Standard Webhooks, also in svix-* headers"}, {Value: "stripe", Label: "Stripe style"}, {Value: "github", Label: "GitHub style"}}},
		{Name: "timeout", Label: "Timeout", Placeholder: wire.Duration(defaults.Timeout).String(), Hint: "How long to wait for an answer."},
		{Name: "retry_schedule", Label: "Retry schedule", Placeholder: schedule(defaults.RetrySchedule), Hint: "The waits between attempts, or the word none."},
		{Name: "max_concurrency", Label: "Requests at a time", Placeholder: strconv.Itoa(defaults.MaxConcurrency), Hint: "The most that your server gets at once."},
		{Name: "rate_limit", Label: "Requests a second", Placeholder: "No limit", Hint: "A fraction such as 0.5 works too."},
		{Name: "ordered", Label: "Keep the order", Type: "checkbox", Hint: "Events about the same subject are sent one at a time."},
		{Name: "retry_all", Label: "Retry every failure", Type: "checkbox", Hint: "Also answers such as 400 and 422, which otherwise end a delivery."},
		{Name: "verify", Label: "Ask for consent first", Type: "checkbox", Hint: "Nothing is sent until your server accepts the CloudEvents handshake."},
	}
)

func endpointFieldNames() []string {
	names := []string{"event_types"}
	for _, f := range slices.Concat(basicFields, advancedFields) {
		names = append(names, f.Name)
	}
	return names
}

// endpointValues is the form of an endpoint as it is stored.
func endpointValues(ep wire.Endpoint) url.Values {
	var headers []string
	for _, name := range slices.Sorted(maps.Keys(ep.Headers)) {
		headers = append(headers, name+": "+ep.Headers[name])
	}
	values := url.Values{
		"url": {ep.URL}, "description": {ep.Description}, "type": ep.EventTypes, "filter": {ep.Filter}, "headers": {strings.Join(headers, "\n")},
		"format": {ep.Format}, "signature": {ep.Signature}, "timeout": {ep.Timeout.String()}, "retry_schedule": {schedule(ep.RetrySchedule)},
		"max_concurrency": {strconv.Itoa(ep.MaxConcurrency)},
	}
	if ep.RateLimit > 0 {
		values.Set("rate_limit", strconv.FormatFloat(ep.RateLimit, 'f', -1, 64))
	}
	for name, on := range map[string]bool{"ordered": ep.Ordered, "retry_all": ep.RetryAll, "verify": ep.Verify} {
		if on {
			values.Set(name, "on")
		}
	}
	return values
}

// endpointInput gives only the settings that the form has, so the others stay as they are.
func endpointInput(f *form) wire.EndpointInput {
	var types []string
	for _, pattern := range slices.Concat(f.values["type"], words(f.get("event_types"))) {
		if !slices.Contains(types, pattern) {
			types = append(types, pattern)
		}
	}
	return wire.EndpointInput{
		URL: wire.Set(f.get("url")), Description: f.text("description"), EventTypes: wire.Set(types), Filter: f.text("filter"),
		Headers: parsed(f, "headers", parseHeaders), Format: f.text("format"), Signature: f.text("signature"),
		Timeout: parsed(f, "timeout", parseDuration), RetrySchedule: parsed(f, "retry_schedule", parseSchedule),
		MaxConcurrency: parsed(f, "max_concurrency", func(text string) (int, error) {
			n, err := strconv.Atoi(text)
			if err != nil {
				err = errors.New("is not a whole number; write it like 10")
			}
			return n, err
		}),
		RateLimit: parsed(f, "rate_limit", func(text string) (float64, error) {
			n, err := strconv.ParseFloat(text, 64)
			if err != nil {
				err = errors.New("is not a number; write it like 2.5")
			}
			return n, err
		}),
		Ordered: f.ticked("ordered"), RetryAll: f.ticked("retry_all"), Verify: f.ticked("verify"),
	}
}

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
			o := option{Value: t.Name, Label: t.Name, Chosen: slices.Contains(chosen, t.Name)}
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

func showEndpointForm(v *visit, f *form) error {
	groups, err := v.categories()
	if err != nil {
		return err
	}
	page := struct {
		Form                  *form
		Basic, More, Advanced []field
		Types                 []typeChoices
		Open                  bool
		Cancel, Submit        string
	}{
		Form: f, Basic: f.fill(basicFields...), Advanced: f.fill(advancedFields...), Types: picker(groups, f.values["type"]),
		More: f.fill(field{Name: "event_types", Label: "By name or prefix", Code: true, Placeholder: "order.*",
			Hint: "Separate them with spaces. A prefix also takes types that are added later."}),
		Cancel: v.Base + "/endpoints", Submit: "Create endpoint",
	}
	offerHMAC(page.Advanced, f.get("signature") == model.SignatureHMAC)
	page.Open = slices.ContainsFunc(page.Advanced, func(f field) bool { return f.Error != "" })
	v.Title = "New endpoint"
	v.Tab = "endpoints"
	if id := v.r.PathValue("id"); id != "" {
		v.Title = "Edit endpoint"
		page.Cancel = v.endpointPath(id)
		page.Submit = "Save changes"
	}
	return render(v, "endpoint_form", page)
}

// offerHMAC lets an endpoint keep a scheme that the form cannot describe.
func offerHMAC(fields []field, chosen bool) {
	if chosen {
		signature := &fields[slices.IndexFunc(fields, func(f field) bool { return f.Name == "signature" })]
		signature.Options = append(signature.Options, option{Value: model.SignatureHMAC, Label: "This service's own (HMAC)", Chosen: true})
	}
}

// newEndpoint shows the operator's defaults. Those that equal Outrider's own are shown as placeholders.
func newEndpoint(v *visit, _ service.Tenant) error {
	values := endpointValues(v.p.service.EndpointDefaults())
	for _, f := range advancedFields {
		if values.Get(f.Name) == f.Placeholder {
			values.Del(f.Name)
		}
	}
	if types := v.r.URL.Query()["type"]; types != nil {
		values["type"] = types
	}
	return showEndpointForm(v, newForm(values))
}

func editEndpoint(v *visit, tenant service.Tenant) error {
	ep, err := tenant.Endpoints().Get(v.ctx, v.r.PathValue("id"))
	if err != nil {
		return err
	}
	return showEndpointForm(v, newForm(endpointValues(ep)))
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
	in := endpointInput(f)
	if v.unreadable(f) {
		return showEndpointForm(v, f)
	}
	ep, err := save(in)
	if err != nil {
		v.refuse(f, err, endpointFieldNames()...)
		return showEndpointForm(v, f)
	}
	v.back = v.endpointPath(ep.ID)
	v.Warnings = ep.Warnings
	switch {
	case ep.Secret != "":
		return showSecret(v, title, secret{Secret: ep.Secret, PublicKey: ep.PublicKey})
	case len(ep.Warnings) > 0:
		v.Notice = notices["saved"]
		return showEndpoint(v, tenant, nil)
	}
	return v.done("saved", nil)
}
