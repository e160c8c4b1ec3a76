package dispatcher

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// refusalGrace is how long a refused delivery with no retries left is kept, if it is not yet known
	// whether the fault is its own. Other deliveries can show meanwhile that it is the endpoint's.
	refusalGrace = 5 * time.Second
	// maxFailedTypes bounds the event types whose failure is remembered.
	maxFailedTypes = 32
)

// healthState is all that a sender has learnt from its endpoint's answers. It does no I/O.
type healthState struct {
	health
	succeeded time.Time // the last success
	// failedTypes are the event types whose last delivery failed, the latest last.
	failedTypes []string

	unsaved  bool // the stored health may still show a hold that the endpoint's owner has lifted
	pinged   bool // a ping has succeeded
	probeNow bool // the endpoint's owner has asked for a retry
}

// judgement is what becomes of a delivery after an attempt.
type judgement struct {
	status model.Status
	// exhausted is set if it is dead because its schedule is used up.
	exhausted bool
	// alert is the type of the alert that the endpoint's change of health raises, if any.
	alert string
}

// judge applies an attempt to its delivery's retry record and to the endpoint's health. retry.Last is
// still that of the attempt before. chance is a random number in [0, 1).
func (h *healthState) judge(ep *model.Endpoint, retry *model.Retry, e evidence, firstProbe time.Duration, chance float64) judgement {
	// Once another delivery has succeeded, this one's failures are its own.
	e.own = !retry.Last.IsZero() && h.succeeded.After(retry.First)
	e.different = !e.own && !retry.Last.After(h.doubt.since)
	// A batch that is refused says nothing about any one member, which so stays untried.
	if e.others == 0 || e.class == failed || e.class == throttled {
		retry.Last = e.at
	}
	retry.Due = time.Time{}
	retry.Refused = ""
	if e.class == refused {
		retry.Refused = e.cause
	}

	j := judgement{status: model.StatusRetrying}
	switch {
	case e.class == delivered:
		j.status = model.StatusDelivered
		h.succeeded = e.at
	case e.others > 0 && splitBatch(ep, retry, e): // it uses none of its schedule
	case e.class == gone || e.class == rejected:
		j.status = model.StatusDead
	case e.class == refused && (h.Suspended || e.stale): // it uses none of its schedule
	default:
		retry.Failures++
		wait, more := backoff(ep.RetrySchedule, retry.Failures, chance)
		unexplained := !h.succeeded.After(retry.First)
		switch {
		case more:
			retry.Due = e.at.Add(wait)
		case e.class == refused && unexplained:
			retry.Due = e.at.Add(refusalGrace)
		default:
			j.status = model.StatusDead
			j.exhausted = true
			e.hopeless = unexplained
		}
	}
	if !e.stale && !e.counted {
		h.noteType(e.eventType, j.status == model.StatusDelivered)
		h.health, j.alert = h.after(ep, e, firstProbe)
	}
	return j
}

// splitBatch has a member of a batch that failed go in one of half the size, so that a bad event ends
// up alone. It reports whether that is to happen at once. No delivery dies in a batch: a member waits
// for its schedule only while the whole endpoint may be failing, and has a wait left.
func splitBatch(ep *model.Endpoint, retry *model.Retry, e evidence) (atOnce bool) {
	canWait := retry.Failures < len(ep.RetrySchedule)
	if e.class != throttled || !canWait {
		retry.BatchLimit = e.others/2 + 1
	}
	endpointsFault := e.class == throttled || e.class == failed && !e.own
	return !endpointsFault || !canWait || e.follows
}

// outOfGrace reports whether a delivery that is due has no attempt left, and so is to be given up.
func (h *healthState) outOfGrace(ep *model.Endpoint, retry model.Retry) bool {
	return retry.Refused != "" && retry.Failures > len(ep.RetrySchedule) && !retry.Due.IsZero() && !h.probing()
}

func (h *healthState) noteType(eventType string, succeeded bool) {
	h.failedTypes = slices.DeleteFunc(h.failedTypes, func(t string) bool { return t == eventType })
	if !succeeded {
		h.failedTypes = append(h.failedTypes[max(len(h.failedTypes)+1-maxFailedTypes, 0):], eventType)
	}
}

// arrived takes the news of a new delivery. If that could show a hold to be a mistake, the next
// probe is brought forward. The one after it then comes no sooner, so a dead endpoint gets no more.
func (h *healthState) arrived(ep *model.Endpoint, eventType string) {
	d := &h.doubt
	if !h.probing() || d.early {
		return
	}
	gap := time.Second
	if h.Open {
		if d.different >= enoughDeliveries && slices.Contains(h.failedTypes, eventType) {
			return
		}
		gap = ep.Breaker.Cooldown
	}
	if at := later(d.lastFailure.Add(gap), d.owed); at.Before(h.Probe) {
		d.owed = h.Probe
		d.early = true
		h.Probe = at
	}
}

// candidate is a delivery that could be sent to an endpoint that is in doubt.
type candidate struct {
	seq       uint64
	eventType string
	size      int
	// tried is when its last attempt ended, or zero.
	tried time.Time
}

// pick returns the index of the candidate that is most likely to succeed where others have failed.
// Untried ones go first, and of those the types that have not failed. Among equals, successive
// calls take the newest, the smallest, one from the middle and the oldest.
func (h *healthState) pick(candidates []candidate) int {
	rank := func(c candidate) int64 {
		if !c.tried.IsZero() {
			return c.tried.UnixMicro()
		}
		return int64(slices.Index(h.failedTypes, c.eventType))
	}
	var equals []int
	for i, c := range candidates {
		if len(equals) > 0 && rank(c) < rank(candidates[equals[0]]) {
			equals = equals[:0]
		}
		if len(equals) == 0 || rank(c) == rank(candidates[equals[0]]) {
			equals = append(equals, i)
		}
	}
	slices.SortFunc(equals, func(a, b int) int { return cmp.Compare(candidates[a].seq, candidates[b].seq) })
	turn := h.doubt.trials
	if h.doubt.early { // the probe was brought forward for the newest
		turn = 0
	}
	switch turn % 4 {
	case 0:
		return equals[len(equals)-1]
	case 1:
		return slices.MinFunc(equals, func(a, b int) int { return cmp.Compare(candidates[a].size, candidates[b].size) })
	case 2:
		// Multiples of the golden ratio spread evenly, however many there are.
		_, place := math.Modf(0.5 + float64(turn/4)*math.Phi)
		return equals[int(place*float64(len(equals)))]
	}
	return equals[0]
}
