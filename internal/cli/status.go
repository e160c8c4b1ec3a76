package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

// Status is the status command.
type Status struct {
	Connection
	Check bool `env:"-" help:"Exit 1 if anything needs attention."`
}

// Run says what is stuck, why, and what to do.
func (c *Status) Run(ctx context.Context, s *session) error {
	status, raw, err := call[wire.Status](ctx, s, client.Get(client.Path("status"), nil))
	if err != nil {
		return err
	}
	if s.json {
		s.raw(raw)
	} else {
		s.showStatus(status)
	}
	if c.Check && len(status.Problems) > 0 {
		return &Failure{exitFailed, counted(len(status.Problems), "thing needs", "things need") + " attention", nil}
	}
	return s.err
}

func waiting[N int64 | uint64](n N, what string, oldest wire.Duration) string {
	return number(n) + " " + what + only(n > 0 && oldest > 0, " (the oldest for "+roughly(oldest)+")")
}

// showStatus prints each stage in the order that an event passes through them, and then what needs
// attention.
func (s *session) showStatus(status wire.Status) {
	s.field("hub", s.URL+", version "+status.Version)
	for _, o := range status.Outboxes {
		if o.Active {
			s.field("outbox", joined(", ", o.Outbox+": "+waiting(o.Waiting, "waiting", o.OldestAge), only(o.Rejected > 0, number(o.Rejected)+" rejected")))
		}
	}
	s.field("events", joined(", ", number(status.Events.Accepted)+" accepted (alerts included)", waiting(status.Events.Unrouted, "to route", status.Events.OldestAge),
		only(status.Events.Inbox > 0, number(status.Events.Inbox)+" from NATS to check")))
	for _, lag := range status.Behind[:min(len(status.Behind), 3)] {
		s.field("behind", fmt.Sprintf("%s: %s; %s", lag.Tenant, waiting(lag.Events, "to route", lag.OldestAge), lag.Reason))
	}
	for _, r := range status.Regions {
		s.field("region", fmt.Sprintf("%s: %s, %s, %s", r.Name, counted(len(r.Dispatchers), "dispatcher", "dispatchers"),
			counted(r.Endpoints, "endpoint", "endpoints"), waiting(r.Backlog, "queued", r.OldestAge)))
	}
	s.field("dead letters", number(status.DeadLetters))
	s.field("storage", describeStorage(status.Storage))
	s.line("")
	if len(status.Problems) == 0 {
		s.line("Nothing is stuck.")
	}
	for _, problem := range status.Problems {
		s.line("! %s", inCommands(problem))
	}
	for _, advice := range status.Advice {
		s.line("- %s", advice)
	}

	const worst = 4 // with these it fits one screen
	shown := slices.Clone(status.Trouble[:min(len(status.Trouble), worst)])
	if len(status.Trouble) > worst {
		mostDead := slices.MaxFunc(status.Trouble, func(a, b wire.Trouble) int { return cmp.Compare(a.DeadLetters, b.DeadLetters) })
		if mostDead.DeadLetters > 0 && !slices.Contains(shown, mostDead) {
			shown[worst-1] = mostDead
		}
	}
	for _, t := range shown {
		s.line("")
		s.line("%s  %s  %s", t.Tenant, t.EndpointID, brief(t.URL, 80))
		s.line("  %s: %s", joined(", ", only(t.State != "active", t.State), only(t.Backlog > 0, waiting(t.Backlog, "queued", t.OldestAge)),
			only(t.DeadLetters > 0, number(t.DeadLetters)+" dead")), brief(t.Reason, 200))
		unserved := slices.ContainsFunc(status.Regions, func(r wire.Region) bool { return r.Name == t.Region && r.Unserved })
		for _, step := range s.hints(t, unserved) {
			s.line("  %-26s %s", step.what+":", step.command)
		}
	}
	if more := status.Troubled - len(shown); more > 0 {
		s.line("")
		s.line("And %s in trouble; --json has the 20 worst.", counted(more, "more endpoint", "more endpoints"))
	}
}

// hints returns the commands that would fix an endpoint's trouble.
func (s *session) hints(t wire.Trouble, unserved bool) []step {
	tenant := " --tenant " + t.Tenant
	steps := s.unblock(t.EndpointID, t.State, tenant)
	switch {
	case unserved:
		steps = []step{{"Start a dispatcher", "outrider dispatcher --region " + t.Region}}
	case steps == nil:
		status := cmp.Or(only(t.DeadLetters > 0, "dead"), "retrying")
		steps = []step{{"See why", s.suggest("delivery list --endpoint %s --status %s%s", t.EndpointID, status, tenant)}}
	}
	if t.DeadLetters > 0 {
		steps = append(steps, step{"Send its dead letters", s.suggest("endpoint replay %s%s", t.EndpointID, tenant)})
	}
	return steps
}

func describeStorage(s wire.Storage) string {
	size := func(bytes uint64) string { return number((bytes+1<<19)>>20) + " MiB" }
	var largest []string
	for _, stream := range s.Streams[:min(len(s.Streams), 3)] {
		if stream.Bytes >= 1<<20 {
			largest = append(largest, strings.ToLower(strings.TrimPrefix(stream.Name, "OUTRIDER_"))+" "+size(stream.Bytes))
		}
	}
	return joined(", ", size(s.UsedBytes)+" used"+only(len(largest) > 0, " ("+strings.Join(largest, ", ")+")"),
		only(s.ReserveBytes+s.FreeBytes > 0, size(s.FreeBytes)+" free"), only(s.FullIn > 0, "full in "+roughly(s.FullIn)))
}
