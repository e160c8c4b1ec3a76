package service

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// Finding is something in the status that needs an operator's attention.
type Finding struct {
	Message string
	// Hint says what to do about it, or what it means for users. It may be empty.
	Hint string
	See  Listing
}

func (f Finding) String() string { return joinHint(f.Message, f.Hint) }

// namedLags is how many of the tenants that are behind get a finding of their own.
const namedLags = 3

// Findings lists what needs attention, in the order in which an event passes through the system.
func Findings(s wire.Status) []Finding {
	found := storageFindings(s.Storage)
	for _, o := range s.Outboxes {
		if o.Error != "" {
			found = append(found, Finding{Message: fmt.Sprintf("outbox %s: %s", o.Outbox, o.Error)})
		}
		if o.Active && o.OldestAge >= stuckEvent {
			found = append(found, Finding{
				Message: fmt.Sprintf("outbox %s has %s waiting, the oldest for %s", o.Outbox, count(o.Waiting, "row"), o.OldestAge),
				Hint:    "check the relay's log",
			})
		}
		if o.Active && o.Rejected > 0 {
			found = append(found, Finding{
				Message: fmt.Sprintf("outbox %s has %s that the relay rejected", o.Outbox, count(o.Rejected, "row")),
				Hint:    `list them with "outrider outbox rejected", and then mend or discard them`,
			})
		}
	}
	if s.RejectedEvents > 0 {
		found = append(found, Finding{
			Message: count(s.RejectedEvents, "message") + " published over NATS failed validation",
			See:     Listing{Of: RejectedEventResource},
		})
	}
	if s.Events.OldestAge >= stuckEvent {
		found = append(found, Finding{
			Message: fmt.Sprintf("the router is %s and %s behind", count(s.Events.Unrouted, "event"), s.Events.OldestAge),
			Hint:    "check the hubs' logs",
		})
	}
	for _, lag := range s.Behind[:min(len(s.Behind), namedLags)] {
		if lag.OldestAge >= stuckEvent {
			found = append(found, Finding{
				Message: fmt.Sprintf("tenant %s is %s and %s behind, because %s", lag.Tenant, count(lag.Events, "event"), lag.OldestAge, lag.Reason),
				Hint:    "other tenants do not wait for it",
			})
		}
	}
	for _, r := range s.Regions {
		if r.Error != "" {
			found = append(found, Finding{Message: fmt.Sprintf("region %s: %s", r.Name, r.Error), Hint: "its new deliveries wait in the hub's spool"})
		}
		if r.Unserved {
			found = append(found, Finding{
				Message: fmt.Sprintf("region %s has %s, a backlog of %d and no dispatcher", r.Name, count(r.Endpoints, "endpoint"), r.Backlog),
				Hint:    "start one with --region " + r.Name,
			})
		}
	}
	if s.Troubled > 0 {
		found = append(found, Finding{Message: count(s.Troubled, "endpoint") + " in trouble"})
	}
	if s.DeadLetters > 0 {
		f := Finding{Message: count(s.DeadLetters, "dead letter") + " to replay or discard"}
		if most := mostDeadLetters(s.Trouble); len(most) > 0 {
			f.Hint = fmt.Sprintf("%s of tenant %s has %d", most[0].EndpointID, most[0].Tenant, most[0].DeadLetters)
		}
		found = append(found, f)
	}
	if s.History.Error != "" {
		found = append(found, Finding{Message: "searches on this hub fail: " + s.History.Error, Hint: "delivery itself is not held up"})
	} else if !s.History.CaughtUp {
		found = append(found, Finding{
			Message: "this hub's history is behind, so searches miss the latest deliveries",
			Hint:    "delivery itself is not held up",
		})
	}
	return found
}

// fullSoon is how early the status warns of a full store.
const fullSoon = wire.Duration(7 * day)

func storageFindings(s wire.Storage) (found []Finding) {
	for _, text := range s.Errors {
		found = append(found, Finding{Message: text})
	}
	if s.FullIn > 0 && s.FullIn < fullSoon {
		found = append(found, Finding{Message: fmt.Sprintf("at the present rate, the store is full in %s", s.FullIn), Hint: "add space, or lower a retention"})
	}
	for _, stream := range s.Streams {
		if stream.LostBytes > 0 {
			found = append(found, Finding{Message: fmt.Sprintf("NATS has cut %d damaged bytes off %s", stream.LostBytes, stream.Name), Hint: `check the disk, and run "outrider doctor"`})
		}
	}
	return found
}

func count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
