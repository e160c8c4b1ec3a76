package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

type importSvix struct {
	From      string `name:"from" aliases:"svix-url" env:"-" required:"" placeholder:"URL" help:"Address of the Svix server."`
	FromToken string `name:"from-token" aliases:"svix-token" secret:"" placeholder:"TOKEN" help:"A token of that server that can read everything."`
	ImportFlags
}

// svixPath is a route of the Svix API.
func svixPath(segments ...string) string { return "/api" + client.Path(segments...) }

// svixRecord is an event type, an application or an endpoint. Its fields are passed on as they came.
type svixRecord members

func (r svixRecord) text(name string) string { return cellText(r[name]) }

type svixHeaders struct {
	Headers   map[string]string `json:"headers"`
	Sensitive []string          `json:"sensitive,omitempty"`
}

// svixImport is one run of importSvix.
type svixImport struct {
	source, hub *client.Client
	tally       *importTally
}

func (c *importSvix) Run(ctx context.Context, s *session) error {
	from, err := hubURL(c.From)
	if err != nil {
		return config.Usagef("--from is not a server's address; write it like https://svix.example.com")
	}
	if c.FromToken == "" {
		return config.Usagef("give the Svix server's token with --from-token, --from-token-file or OUTRIDER_FROM_TOKEN")
	}
	from.Path = strings.TrimSuffix(from.Path, "/api")
	// Without a scheme, the token would travel in the clear.
	if !strings.Contains(c.From, "://") {
		from.Scheme = "https"
	}
	run := svixImport{source: client.New(from.String(), strings.TrimSpace(c.FromToken), nil), hub: s.api, tally: newImportTally(s, c.ImportFlags)}
	return run.tally.finish(run.copyAll(ctx))
}

// read calls the source. Its failure ends the import, unless it only lacks what was asked for.
func read[T any](ctx context.Context, run svixImport, path string, query url.Values) (T, error) {
	value, err := patiently[T](ctx, run.source, client.Get(path, query))
	problem, refused := errors.AsType[*wire.Problem](err)
	switch {
	case err == nil || ctx.Err() != nil:
		return value, err
	case refused && problem.Status == http.StatusUnauthorized:
		return value, &Failure{exitDenied, "the Svix server does not know the token; check --from-token", nil}
	case isRefusal(err):
		return value, refusal("the Svix server refuses: " + problem.Detail)
	}
	cause, _, _ := strings.Cut(err.Error(), "; ") // the hint is about the hub's flags
	return value, &Failure{exitUnavailable, "cannot read the Svix server: " + cause + "; check --from", nil}
}

// list visits every record of one of the source's lists.
func (run svixImport) list(ctx context.Context, path string, query url.Values, visit func(svixRecord) error) error {
	type page struct {
		Data     []svixRecord `json:"data"`
		Iterator string       `json:"iterator"`
		Done     bool         `json:"done"`
	}
	query.Set("limit", "250")
	for {
		found, err := read[page](ctx, run, path, query)
		if err != nil {
			return err
		}
		for _, record := range found.Data {
			if err := visit(record); err != nil {
				return err
			}
		}
		if found.Done || found.Iterator == "" || found.Iterator == query.Get("iterator") {
			return nil
		}
		query.Set("iterator", found.Iterator)
	}
}

func (run svixImport) copyAll(ctx context.Context) error {
	// An endpoint cannot subscribe to an archived type, so those are archived last.
	var archived []string
	err := run.list(ctx, svixPath("event-type"), url.Values{"include_archived": {"true"}, "with_content": {"true"}}, func(t svixRecord) error {
		name := t.text("name")
		wasArchived := t.text("archived") == "true"
		delete(t, "archived")
		existed, err := run.exists(ctx, svixPath("event-type", name))
		if err == nil {
			err = run.write(ctx, client.JSON(http.MethodPut, svixPath("event-type", name), t))
		}
		if err == nil && wasArchived {
			archived = append(archived, name)
		}
		return run.tally.count("event type "+name, existed, err)
	})
	if err == nil {
		err = run.list(ctx, svixPath("app"), url.Values{}, func(app svixRecord) error { return run.copyApplication(ctx, app) })
	}
	for _, name := range archived {
		err = cmp.Or(err, explain(run.write(ctx, client.Request{Method: http.MethodDelete, Path: svixPath("event-type", name)})))
	}
	return err
}

func (run svixImport) exists(ctx context.Context, path string) (bool, error) {
	_, err := patiently[svixRecord](ctx, run.hub, client.Get(path, nil))
	if isNotFound(err) {
		return false, nil
	}
	return err == nil, err
}

// write makes a change on the hub, unless this is a dry run.
func (run svixImport) write(ctx context.Context, r client.Request) error {
	if run.tally.DryRun {
		return nil
	}
	_, err := patiently[svixRecord](ctx, run.hub, r)
	return err
}

// store replaces a record of a collection, or creates it with the id that it has on the source.
func (run svixImport) store(ctx context.Context, collection string, record svixRecord, exists bool) error {
	if exists {
		return run.write(ctx, client.JSON(http.MethodPut, collection+"/"+url.PathEscape(record.text("id")), record))
	}
	request := client.JSON(http.MethodPost, collection, record)
	request.Header.Set("Outrider-Import-Id", record.text("id"))
	return run.write(ctx, request)
}

func (run svixImport) copyApplication(ctx context.Context, app svixRecord) error {
	id := app.text("id")
	name := "application " + cmp.Or(app.text("uid"), id)
	existed, refused := run.exists(ctx, svixPath("app", id))
	if refused == nil {
		refused = run.store(ctx, svixPath("app"), app, existed)
	}
	if err := run.tally.count(name, existed, refused); err != nil || refused != nil {
		return err
	}
	err := run.list(ctx, svixPath("app", id, "endpoint"), url.Values{"order": {"ascending"}}, func(ep svixRecord) error {
		existed, err := run.copyEndpoint(ctx, app, ep)
		return run.tally.count(name+", endpoint "+ep.text("id"), existed, err)
	})
	if err != nil {
		return run.tally.count("the endpoints of "+name, false, err)
	}
	return nil
}

func (run svixImport) copyEndpoint(ctx context.Context, app, ep svixRecord) (existed bool, err error) {
	path := svixPath("app", app.text("id"), "endpoint", ep.text("id"))
	// Only Svix's hosted service has this route, so a failure means that there is no transformation.
	if transformation, err := run.source.Bytes(ctx, client.Get(path+"/transformation", nil)); err == nil {
		var found svixRecord
		if json.Unmarshal(transformation, &found) == nil && found.text("enabled") == "true" {
			return false, refusal("it has a transformation, which Outrider does not run; turn that off in Svix first")
		}
	}
	secret, err := read[svixRecord](ctx, run, path+"/secret", nil)
	if err != nil {
		return false, err
	}
	headers, err := read[svixHeaders](ctx, run, path+"/headers", nil)
	if err != nil {
		return false, err
	}
	stored, err := patiently[svixHeaders](ctx, run.hub, client.Get(path+"/headers", nil))
	existed = err == nil
	if err != nil && !isNotFound(err) {
		return false, err
	}

	// A header that the source withholds keeps the value that has been given to it on the hub.
	all := map[string]string{}
	maps.Copy(all, headers.Headers)
	var missing []string
	known := slices.Concat(stored.Sensitive, slices.Collect(maps.Keys(stored.Headers)))
	for _, name := range headers.Sensitive {
		if slices.ContainsFunc(known, func(other string) bool { return strings.EqualFold(other, name) }) {
			all[name] = wire.Masked
		} else {
			missing = append(missing, name)
		}
	}
	ep["secret"] = secret["key"]
	ep["headers"], _ = json.Marshal(all) // strings always encode
	if run.tally.DryRun && !existed {
		err = run.check(ctx, app, ep)
	} else {
		err = run.store(ctx, svixPath("app", app.text("id"), "endpoint"), ep, existed)
	}
	if err == nil && len(missing) > 0 {
		err = refusal(fmt.Sprintf("it is copied without the header %s, whose value Svix withholds; set that with PATCH %s/headers", strings.Join(missing, ", "), path))
	}
	return existed, err
}

// check has the hub look at what is most often refused: an endpoint's URL, secret and headers.
func (run svixImport) check(ctx context.Context, app, ep svixRecord) error {
	tenant := app.text("uid")
	if envelope.CheckTenant(tenant) != nil {
		tenant = app.text("id")
	}
	settings := members{"url": ep["url"], "secret": ep["secret"], "headers": ep["headers"], "signature": jsonString("svix")}
	_, err := patiently[wire.Checked](ctx, run.hub, client.JSON(http.MethodPost, client.Path("tenants", tenant, "endpoints", "check"), settings))
	return err
}
