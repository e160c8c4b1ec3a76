package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

type importFile struct {
	Path string `arg:"" name:"file" help:"CSV with a header, or JSON Lines; - for standard input. Columns are named as an endpoint's fields, with tenant and enabled."`
	ImportFlags
}

func (c *importFile) Run(ctx context.Context, s *session) error {
	data, err := readInput(c.Path)
	if err != nil {
		return err
	}
	rows, ignored, err := readImportRows(data)
	if err != nil {
		return config.Usagef("%s: %w", inputName(c.Path), err)
	}
	for _, column := range ignored {
		s.warn("the column %.64q is not a setting of an endpoint, and is left out", column)
	}
	run := fileImport{s: s, tally: newImportTally(s, c.ImportFlags), tenants: map[string]*tenantEndpoints{}}
	for _, row := range rows {
		existed, err := run.importRow(ctx, row)
		if err := run.tally.count(fmt.Sprintf("line %d", row.line), existed, err); err != nil {
			return run.tally.finish(err)
		}
	}
	return run.tally.finish(nil)
}

// fileImport is one run of importFile.
type fileImport struct {
	s       *session
	tally   *importTally
	tenants map[string]*tenantEndpoints
}

// tenantEndpoints matches a tenant's rows to its endpoints, so that an import can be run again.
type tenantEndpoints struct {
	// unmatched are those that the tenant had at the start and that no row has matched, oldest first.
	unmatched []wire.Endpoint
	// lines has the line of each uid so far.
	lines map[string]int
}

func (f fileImport) endpointsOf(ctx context.Context, tenant string) (*tenantEndpoints, error) {
	if known := f.tenants[tenant]; known != nil {
		return known, nil
	}
	found := &tenantEndpoints{lines: map[string]int{}}
	for cursor, more := "", true; more; more = cursor != "" {
		request := client.Get(client.Path("tenants", tenant, "endpoints"), url.Values{"limit": {"1000"}, "cursor": {cursor}})
		page, err := patiently[wire.List[wire.Endpoint]](ctx, f.s.api, request)
		if err != nil {
			return nil, err
		}
		found.unmatched = append(found.unmatched, page.Items...)
		cursor = page.NextCursor
	}
	slices.SortStableFunc(found.unmatched, func(a, b wire.Endpoint) int { return a.CreatedAt.Compare(b.CreatedAt) })
	f.tenants[tenant] = found
	return found, nil
}

// match returns the id of the endpoint that a row stands for, or "" if there is none yet. A row
// without a uid is known by its URL, and several with one URL by their order.
func (t *tenantEndpoints) match(row importRow) (string, error) {
	if first := t.lines[row.uid]; first != 0 {
		return "", refusal(fmt.Sprintf("uid: line %d has the same", first))
	}
	if row.uid != "" {
		t.lines[row.uid] = row.line
	}
	at := slices.IndexFunc(t.unmatched, func(ep wire.Endpoint) bool {
		return ep.UID == row.uid && (row.uid != "" || withoutUser(ep.URL) == withoutUser(row.url))
	})
	if at < 0 {
		return "", nil
	}
	id := t.unmatched[at].ID
	t.unmatched = slices.Delete(t.unmatched, at, at+1)
	return id, nil
}

// withoutUser lets a URL be compared with one whose password is masked.
func withoutUser(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return address
	}
	u.User = nil
	return u.String()
}

func (f fileImport) importRow(ctx context.Context, row importRow) (existed bool, err error) {
	tenant := cmp.Or(row.tenant, f.s.Tenant)
	switch {
	case row.fault != nil:
		return false, refusal(row.fault.Error())
	case tenant == "":
		return false, refusal("tenant: is missing; add that column, or give --tenant")
	case envelope.CheckTenant(tenant) != nil:
		return false, refusal(envelope.CheckTenant(tenant).Error())
	}
	known, err := f.endpointsOf(ctx, tenant)
	if err != nil {
		return false, err
	}
	id, err := known.match(row)
	if err != nil {
		return false, err
	}
	request := client.JSON(http.MethodPost, client.Path("tenants", tenant, "endpoints"), row.settings)
	switch {
	case f.tally.DryRun:
		request.Path += "/check"
	case id != "":
		request.Method = http.MethodPatch
		request.Path += "/" + id
	default:
		request.Header.Set("Idempotency-Key", rand.Text())
	}
	ep, err := patiently[wire.Endpoint](ctx, f.s.api, request)
	if err != nil {
		return false, err
	}
	for _, warning := range ep.Warnings {
		f.s.warn("line %d: %s", row.line, warning)
	}
	if ep.Secret != "" && row.settings["secret"] == nil {
		f.tally.Secrets = append(f.tally.Secrets, generatedSecret{Tenant: tenant, Endpoint: ep.ID, URL: ep.URL, Secret: ep.Secret})
	}
	if !f.tally.DryRun {
		err = f.applyEnabled(ctx, ep, row.enabled)
	}
	return id != "", err
}

// applyEnabled pauses or resumes an endpoint. enabled is nil if the row does not say.
func (f fileImport) applyEnabled(ctx context.Context, ep wire.Endpoint, enabled *bool) error {
	if enabled == nil || *enabled == (ep.State != "paused") {
		return nil
	}
	action := "pause"
	if *enabled {
		action = "resume"
	}
	_, err := patiently[wire.Endpoint](ctx, f.s.api, post(client.Path("tenants", ep.Tenant, "endpoints", ep.ID, action)))
	return err
}
