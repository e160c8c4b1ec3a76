package cli

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// namedIDs are the ids on a command line by which its tenant can be found.
type namedIDs struct{ delivery, endpoint, event string }

func namedIDsOf(command *kong.Context) (ids namedIDs) {
	for _, step := range command.Path {
		value := step.Positional
		if step.Flag != nil {
			value = step.Flag.Value
		}
		if value == nil {
			continue
		}
		switch text := value.Target.String(); value.Name {
		case "delivery":
			ids.delivery = text
		case "endpoint":
			ids.endpoint = text
		case "event":
			ids.event = text
		}
	}
	return ids
}

// findTenant uses the tenant that was named, or else the owner of an id on the command line, or
// else the only tenant that exists.
func (s *session) findTenant(ctx context.Context) error {
	if s.Tenant != "" {
		return s.needTenant()
	}
	names, err := s.ownersOfIDs(ctx)
	if err == nil && len(names) == 0 {
		names, err = s.someTenants(ctx)
	}
	if p, ok := errors.AsType[*wire.Problem](err); ok && p.Status == http.StatusForbidden {
		return config.Usagef("name the tenant with --tenant or OUTRIDER_TENANT")
	}
	switch {
	case err != nil:
		return err
	case len(names) == 0:
		return config.Usagef(`no tenant has an endpoint yet; name one with --tenant, or begin with "outrider endpoint create URL --tenant NAME"`)
	case len(names) > 1:
		return config.Usagef("name the tenant with --tenant or OUTRIDER_TENANT, such as %s", escapeUnprintable(strings.Join(names, ", ")))
	}
	s.Tenant = names[0]
	return nil
}

// ownersOfIDs returns nothing for an id that only its tenant can resolve, such as an endpoint's uid.
func (s *session) ownersOfIDs(ctx context.Context) ([]string, error) {
	switch ids := s.ids; {
	case strings.HasPrefix(ids.delivery, "dlv_"):
		d, _, err := call[wire.Delivery](ctx, s, client.Get(client.Path("deliveries", ids.delivery), nil))
		return []string{d.Tenant}, err
	case strings.HasPrefix(ids.endpoint, "ep_"):
		e, _, err := call[wire.Endpoint](ctx, s, client.Get(client.Path("endpoints", ids.endpoint), nil))
		return []string{e.Tenant}, err
	case ids.event != "":
		events, _, err := call[wire.List[wire.Event]](ctx, s, client.Get(client.Path("events"), url.Values{"id": {ids.event}, "limit": {"10"}}))
		return slices.Compact(slices.Sorted(slices.Values(each(events.Items, func(e wire.Event) string { return e.Tenant })))), err
	}
	return nil, nil
}

// someTenants lists up to ten, without the system's unless it is the only one.
func (s *session) someTenants(ctx context.Context) ([]string, error) {
	tenants, _, err := call[wire.List[wire.Tenant]](ctx, s, client.Get(client.Path("tenants"), url.Values{"limit": {"10"}}))
	var names []string
	for _, t := range tenants.Items {
		if t.Name != systemTenant || len(tenants.Items) == 1 {
			names = append(names, t.Name)
		}
	}
	return names, err
}
