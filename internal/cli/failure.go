package cli

import (
	"context"
	"errors"
	"net/http"
	"regexp"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

// The exit codes of a [Failure]. 2 is a mistake in the command line.
const (
	exitFailed      = 1
	exitUnavailable = 3 // trying again may work
	exitNotFound    = 4
	exitDenied      = 5
	exitInterrupted = 130
)

// Failure is an error with its exit code, and a message that is safe to print.
type Failure struct {
	Code    int
	message string
	cause   error
}

func (f *Failure) Error() string { return escapeUnprintable(f.message) }

// Unwrap returns the cause.
func (f *Failure) Unwrap() error { return f.cause }

// explain gives an error of the API's client its exit code.
func explain(err error) error {
	problem, refused := errors.AsType[*wire.Problem](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, context.Canceled):
		return &Failure{exitInterrupted, "interrupted", nil}
	case errors.As(err, new(client.UnreachableError)):
		return &Failure{exitUnavailable, err.Error(), err}
	case !refused:
		return err
	}
	f := &Failure{exitFailed, inCommands(problem.Detail), problem}
	switch status := problem.Status; {
	case status == http.StatusUnauthorized:
		f.Code, f.message = exitDenied, "the hub does not know this token, or it has expired; check --token, or that --data-dir is this server's"
	case status == http.StatusForbidden:
		f.Code = exitDenied
	case status == http.StatusNotFound, status == http.StatusGone:
		f.Code = exitNotFound
	case status == http.StatusTooManyRequests, status >= http.StatusInternalServerError:
		f.Code = exitUnavailable
	}
	return f
}

var routeCommands = []struct {
	route   *regexp.Regexp
	command string
}{
	{regexp.MustCompile(`GET /v1/tenants/([^/ ]+)/endpoints/([^/ ]+)/keys`), `"outrider endpoint keys $2 --tenant $1"`},
	{regexp.MustCompile(`GET /v1/tenants/([^/ ]+)/endpoints`), `"outrider endpoint list --tenant $1"`},
	{regexp.MustCompile(`GET /v1/tenants/([^/ ]+)/deliveries`), `"outrider delivery list --tenant $1"`},
	{regexp.MustCompile(`GET /v1/tenants/([^/ ]+)/replays`), `"outrider endpoint replays --tenant $1"`},
	{regexp.MustCompile(`GET /v1/event-types`), `"outrider type list"`},
	{regexp.MustCompile(`GET /v1/tokens`), `"outrider token list"`},
	{regexp.MustCompile(`GET /v1/rejected-events`), `"outrider event rejected"`},
}

// inCommands rewrites the routes that a hint names as the commands that call them.
func inCommands(text string) string {
	for _, r := range routeCommands {
		text = r.route.ReplaceAllString(text, r.command)
	}
	return text
}

func missing(err error) bool {
	f, ok := errors.AsType[*Failure](err)
	return ok && f.Code == exitNotFound
}

// isTemporary reports whether trying again may succeed.
func isTemporary(err error) bool {
	f, ok := errors.AsType[*Failure](err)
	return ok && f.Code == exitUnavailable
}
