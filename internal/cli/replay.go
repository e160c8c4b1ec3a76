package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// ReplayFlags say what to send again.
type ReplayFlags struct {
	Status string `env:"-" placeholder:"dead" help:"Only dead letters, which is the default without --since. With --since alone, delivered events are sent again too."`
	SpanFlags
	Pending bool         `env:"-" help:"With --since, also queue deliveries that show as waiting. For a queue that has been lost."`
	At      futureMoment `env:"-" placeholder:"TIME" help:"Start later: at a time, or after a duration."`
	NoWait  bool         `env:"-" help:"Return once the replay is stored, without following it."`
}

func (f ReplayFlags) input() wire.ReplayInput {
	return wire.ReplayInput{
		Status: cmp.Or(f.Status, only(f.Since.IsZero(), "dead")), Since: wire.Moment(f.Since.Time), Until: wire.Moment(f.Until.Time),
		Pending: f.Pending, At: f.At.Time,
	}
}

type endpointReplay struct {
	EndpointArg
	ReplayFlags
}

func (c *endpointReplay) Run(ctx context.Context, s tenantSession) error {
	return c.replay(ctx, s, string(c.ID))
}

type deliveryReplay struct {
	Endpoint *identifier `env:"-" aliases:"endpoint-id" placeholder:"ID" help:"The endpoint to send to. Default: each that has dead letters."`
	ReplayFlags
}

func (c *deliveryReplay) Run(ctx context.Context, s tenantSession) error {
	if c.Endpoint != nil {
		return c.replay(ctx, s, string(*c.Endpoint))
	}
	if !strings.EqualFold(c.input().Status, "dead") {
		return config.Usagef("this would send delivered events again, so name the --endpoint; or add --status dead")
	}
	endpoints, err := every[wire.Endpoint](ctx, s.session, s.path("endpoints"), nil)
	if err != nil {
		return err
	}
	found := false
	for _, e := range endpoints {
		filter := c.add(url.Values{"endpoint_id": {e.ID}, "status": {"dead"}, "limit": {"1"}})
		dead, _, err := call[wire.List[wire.Delivery]](ctx, s.session, client.Get(s.path("deliveries"), filter))
		if err == nil && len(dead.Items) > 0 {
			found, err = true, c.replay(ctx, s, e.ID)
		}
		if err != nil {
			return err
		}
	}
	if !found {
		s.note("The tenant %s has no dead letters to replay.", s.Tenant)
	}
	return nil
}

// replay starts a job and follows it. The job is the hub's, and outlives this command.
func (f ReplayFlags) replay(ctx context.Context, s tenantSession, endpoint string) error {
	job, raw, err := call[wire.Replay](ctx, s.session, client.JSON(http.MethodPost, s.path("endpoints", endpoint, "replay"), f.input()))
	if err != nil {
		return err
	}
	if !f.NoWait && !job.At.After(time.Now()) {
		if job, raw, err = s.follow(ctx, job); err != nil {
			s.warn("The replay goes on without this command. See: %s", s.suggest("endpoint replays"))
			return err
		}
	}
	switch {
	case s.json:
		s.raw(raw)
	case job.State == "done" || job.State == "cancelled":
		s.line("Replay %s is %s: %s queued for %s.", job.ID, job.State, counted(job.Replayed, "delivery", "deliveries"), endpoint)
		e, _, err := call[wire.Endpoint](ctx, s.session, client.Get(s.path("endpoints", endpoint), nil))
		if err == nil && stateOf(e) != "active" {
			s.showState(e)
			s.steps(s.unblock(e.ID, stateOf(e), ""))
		} else if job.Replayed > 0 {
			s.note("See them arrive: %s", s.suggest("delivery list --endpoint %s", endpoint))
		}
	default:
		s.line("Replay %s starts %s.", job.ID, cmp.Or(whenExactly(job.At), "now"))
		s.note("See its progress: %s", s.suggest("endpoint replays"))
	}
	if job.State == "cancelled" {
		return &Failure{exitFailed, "the replay was cancelled before its end", nil}
	}
	return s.err
}

// follow polls a replay to its end, through a restart of the hub.
func (s tenantSession) follow(ctx context.Context, job wire.Replay) (wire.Replay, []byte, error) {
	const outage = time.Minute
	live, shown, answered := isTerminal(s.notes), time.Now(), time.Now()
	if live {
		defer fmt.Fprintln(s.notes)
	}
	for wait := 20 * time.Millisecond; ; wait = min(2*wait, 250*time.Millisecond) {
		latest, raw, err := call[wire.Replay](ctx, s.session, client.Get(s.path("replays", job.ID), nil))
		if err == nil {
			job, answered = latest, time.Now()
		} else if !isTemporary(err) || time.Since(answered) > outage {
			return job, nil, err
		}
		if live {
			fmt.Fprint(s.notes, "\r"+progressBar(job))
		} else if time.Since(shown) > 2*time.Second {
			s.note("%s", progressBar(job))
			shown = time.Now()
		}
		if err == nil && (job.State == "done" || job.State == "cancelled") {
			return job, raw, nil
		}
		if err := pause(ctx, wait); err != nil {
			return job, nil, err
		}
	}
}

func progressBar(job wire.Replay) string {
	const width = 30
	percent := percentDone(job)
	filled := percent * width / 100
	return fmt.Sprintf("[%s%s] %3d%%  %d of %d read, %d queued", strings.Repeat("#", filled), strings.Repeat("-", width-filled), percent, job.Scanned, job.Total, job.Replayed)
}

func percentDone(job wire.Replay) int {
	if job.State == "done" {
		return 100
	}
	return int(100 * min(job.Scanned, job.Total) / max(job.Total, 1))
}

type endpointReplays struct {
	Endpoint string `arg:"" optional:"" help:"Only this endpoint's."`
	PageFlags
}

var replayListing = listing[wire.Replay]{"ID|ENDPOINT|STATE|DONE|QUEUED|STARTS|OF", func(r wire.Replay) []string {
	of := joined(" ", cmp.Or(only(r.Status != "", "dead letters"), "events"), only(!r.Since.IsZero(), "from "+when(r.Since)), only(!r.Until.IsZero(), "until "+when(r.Until)))
	return []string{r.ID, r.EndpointID, r.State, number(percentDone(r)) + "%", number(r.Replayed), cmp.Or(when(r.At), when(r.CreatedAt)), of}
}}

func (c *endpointReplays) Run(ctx context.Context, s tenantSession) error {
	return replayListing.page(ctx, s.session, client.Get(s.path("replays"), url.Values{"endpoint_id": {c.Endpoint}}), c.PageFlags, "No replays in the last week.")
}

type cancelReplay struct {
	Replay identifier `arg:"" help:"The replay's id."`
}

func (c *cancelReplay) Run(ctx context.Context, s tenantSession) error {
	return show(ctx, s.session, post(s.path("replays", string(c.Replay), "cancel")), func(r wire.Replay) {
		s.line("Replay %s is %s, after queueing %s.", r.ID, r.State, counted(r.Replayed, "delivery", "deliveries"))
	})
}
