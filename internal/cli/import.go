package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// Import is the commands that bring existing subscribers over.
type Import struct {
	Connection
	File importFile `cmd:"" default:"withargs" help:"Create or update the endpoints of a CSV or JSON Lines file."`
	Svix importSvix `cmd:"" help:"Copy event types, applications and endpoints, with their ids, secrets and headers."`
}

// ImportFlags are the flags of every import.
type ImportFlags struct {
	DryRun bool `env:"-" help:"Check everything, and change nothing."`
}

// progressInterval is how often an import says how far it has come.
const progressInterval = 2 * time.Second

// importTally counts what an import has done, and reports what it could not do.
type importTally struct {
	Created int  `json:"created"`
	Updated int  `json:"updated"`
	Refused int  `json:"refused"`
	DryRun  bool `json:"dry_run"`
	// Secrets are those that were generated, which cannot be read again.
	Secrets []generatedSecret `json:"secrets,omitempty"`

	s     *session
	shown time.Time
}

type generatedSecret struct {
	Tenant   string `json:"tenant"`
	Endpoint string `json:"endpoint"`
	URL      string `json:"url"`
	Secret   string `json:"secret"`
}

func newImportTally(s *session, flags ImportFlags) *importTally {
	return &importTally{DryRun: flags.DryRun, s: s, shown: time.Now()}
}

// refusal is why one item cannot be imported. The others go on.
type refusal string

func (r refusal) Error() string { return string(r) }

func isRefusal(err error) bool {
	if problem, ok := errors.AsType[*wire.Problem](err); ok {
		return problem.Status != http.StatusUnauthorized && problem.Status < http.StatusInternalServerError
	}
	return errors.As(err, new(refusal))
}

func isNotFound(err error) bool {
	problem, ok := errors.AsType[*wire.Problem](err)
	return ok && problem.Status == http.StatusNotFound
}

// count records the result for one item. It returns an error only if the import cannot go on.
func (t *importTally) count(item string, existed bool, err error) error {
	switch {
	case err == nil && existed:
		t.Updated++
	case err == nil:
		t.Created++
	case isRefusal(err):
		t.Refused++
		t.s.warn("%s: %v", item, explain(err))
	default:
		return explain(err)
	}
	if time.Since(t.shown) >= progressInterval {
		t.shown = time.Now()
		t.s.note("%s so far, at %s", t.summary(), item)
	}
	return nil
}

func (t *importTally) summary() string {
	if t.DryRun {
		return fmt.Sprintf("%d would be created, %d updated and %d refused", t.Created, t.Updated, t.Refused)
	}
	return fmt.Sprintf("%d created, %d updated, %d refused", t.Created, t.Updated, t.Refused)
}

// finish prints the tally, also if the import was stopped by an error.
func (t *importTally) finish(stopped error) error {
	if t.s.json {
		encoded, _ := json.Marshal(t) // strings and numbers always encode
		t.s.raw(append(encoded, '\n'))
	} else {
		if len(t.Secrets) > 0 {
			t.s.note("These endpoints had no secret. Give each subscriber its new one, which is shown only now.")
			t.s.table("TENANT|ENDPOINT|URL|SECRET", each(t.Secrets, func(g generatedSecret) []string { return []string{g.Tenant, g.Endpoint, g.URL, g.Secret} }))
		}
		t.s.line("%s", t.summary())
	}
	switch {
	case stopped != nil:
		return stopped
	case t.Refused > 0:
		return &Failure{exitFailed, "the import is incomplete; mend what was refused, and run it again", nil}
	}
	return t.s.err
}

// patiently makes a call, and repeats it for up to half a minute while the server is busy.
func patiently[T any](ctx context.Context, server *client.Client, r client.Request) (value T, err error) {
	const longestWait = 16 * time.Second
	for wait := time.Second; ; wait *= 2 {
		var raw []byte
		raw, err = server.Bytes(ctx, r)
		if err == nil && len(raw) > 0 && json.Unmarshal(raw, &value) != nil {
			return value, fmt.Errorf("the answer to %s %s is not the JSON of that route", r.Method, r.Path)
		}
		problem, refused := errors.AsType[*wire.Problem](err)
		busy := refused && (problem.Status == http.StatusTooManyRequests || problem.Status == http.StatusServiceUnavailable)
		// A wait of a minute or more is a quota's, which does not pass.
		if !busy || wait > longestWait || problem.RetryAfter >= 60 || !retry.Sleep(ctx, wait) {
			return value, err
		}
	}
}
