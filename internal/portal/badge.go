package portal

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// badge is a word and the tone in which it is shown: good, warn, bad, busy or calm.
type badge struct{ Text, Tone string }

func responseBadge(a wire.Attempt) badge {
	b := badge{strings.TrimSpace(strconv.Itoa(a.StatusCode) + " " + http.StatusText(a.StatusCode)), "bad"}
	if a.StatusCode == 0 && a.Error == "" {
		return badge{"Queued", "busy"}
	}
	if a.StatusCode == 0 {
		b.Text = "No answer"
	} else if a.StatusCode/100 == 2 {
		b.Tone = "good"
	}
	return b
}

func deliveryStatus(status string) badge {
	switch status {
	case "delivered":
		return badge{"Delivered", "good"}
	case "retrying":
		return badge{"Retrying", "warn"}
	case "dead":
		return badge{"Dead", "bad"}
	case "pending":
		return badge{"Pending", "busy"}
	}
	return badge{"Cancelled", "calm"}
}

func deliveryReason(reason string) string {
	switch reason {
	case "expired":
		return "It waited too long for the endpoint to come back."
	case "lost":
		return "Its stored copy was damaged, and the event is no longer kept."
	case "overflow":
		return "The endpoint's queue was full."
	case "endpoint_deleted":
		return "Its endpoint was deleted."
	case "skipped":
		return "The endpoint's transform skipped it."
	case "discarded":
		return "It was discarded."
	}
	return sentence(reason)
}

func stateBadge(state string) badge {
	switch state {
	case "paused":
		return badge{"Paused", "calm"}
	case "suspended":
		return badge{"Suspended", "bad"}
	case "disabled":
		return badge{"Disabled", "bad"}
	case "unverified":
		return badge{"Unverified", "warn"}
	}
	return badge{"Active", "good"}
}

// troubleBadge is stateBadge, but for an active endpoint it names the trouble instead.
func troubleBadge(t wire.Trouble) badge {
	switch {
	case t.State != "active":
		return stateBadge(t.State)
	case t.Backlog > 0:
		return badge{"Behind", "warn"}
	case t.DeadLetters > 0:
		return badge{"Dead letters", "warn"}
	}
	return badge{"Held", "warn"}
}

// yours addresses the reason for an endpoint's state to its owner.
func yours(reason string) string {
	if rest, ok := strings.CutPrefix(reason, "the subscriber "); ok {
		reason = "your server " + rest
	}
	return sentence(reason)
}

// health describes the state of an endpoint to its owner. Headline is empty when its deliveries flow.
type health struct {
	badge
	Headline, Advice string
	Resumable        bool
}

func endpointHealth(ep wire.Endpoint) health {
	switch b := stateBadge(ep.State); {
	case ep.State == "paused":
		return health{b, "This endpoint is paused", "Its events queue up, and are sent when you resume it.", true}
	case ep.State == "suspended":
		return health{b, "This endpoint is suspended", "Its events queue up meanwhile. Fix your server or edit the endpoint, send a ping to check, then resume. It also resumes by itself when a probe succeeds.", true}
	case ep.State == "disabled":
		return health{b, "This endpoint is disabled", "Its events queue up, and nothing is tried until you resume it. Edit the URL first if it has moved.", true}
	case ep.State == "unverified":
		return health{b, "This endpoint is waiting for consent", "Have your server answer the OPTIONS request with a WebHook-Allowed-Origin header and resume, or turn the handshake off.", true}
	case ep.BreakerState == "open":
		return health{badge{"Failing", "bad"}, "This endpoint keeps failing", "Its events queue up to give your server a rest, and flow again when a probe succeeds. Resume to try at once.", true}
	case !ep.HeldUntil.IsZero():
		return health{badge{"Waiting", "warn"}, "Your server asked for a break", "Its events queue up until then. If that was a mistake, resume to go on at once.", true}
	default:
		return health{badge: b}
	}
}

// attention is an endpoint's health as its badge shows it: what holds it, or else what needs a look.
type attention struct {
	badge
	// Detail says more, and Cause is the delivery whose latest attempt shows why. Both may be empty.
	Detail, Cause string
}

// poorSuccess is the share of attempts below which an endpoint does not count as healthy, given enoughAttempts.
const (
	poorSuccess    = 0.9
	enoughAttempts = 10
)

func attentionOf(ep wire.Endpoint, f service.Failures, buckets []wire.Bucket) attention {
	var attempts, successes int
	for _, b := range buckets {
		attempts += b.Attempts
		successes += b.Successes
	}
	h := endpointHealth(ep)
	a := attention{badge: h.badge, Cause: f.Latest.ID}
	var details []string
	if h.Tone == "bad" {
		details = append(details, yours(ep.StateReason))
	}
	if f.Dead > 0 {
		details = append(details, deadLetters(f)+" to replay or discard.")
	}
	switch {
	case h.Headline != "":
	case f.Dead > 0:
		a.badge = badge{"Needs attention", "warn"}
	case f.Retrying > 0:
		a.badge = badge{"Retrying", "warn"}
		details = append(details, deliveryReason(f.Latest.Reason))
	case attempts >= enoughAttempts && float64(successes) < poorSuccess*float64(attempts):
		a.badge = badge{"Unsteady", "warn"}
		details = append(details, "Only "+percent(successes, attempts)+" of its attempts in this period succeeded.")
	}
	a.Detail = strings.Join(details, " ")
	return a
}

func deadLetters(f service.Failures) string {
	switch {
	case f.MoreDead:
		return "Over " + counted(f.Dead, "dead letter")
	case f.Dead > 0:
		return counted(f.Dead, "dead letter")
	}
	return ""
}
