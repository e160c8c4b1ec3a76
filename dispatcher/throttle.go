package dispatcher

import (
	"math"
	"time"
)

const (
	// A learnt rate stays between these. Above the highest, the endpoint is no longer slowed.
	lowestRate  = 1.0 / 30
	highestRate = 10_000
	// firstPause follows the first sign of back-pressure. It doubles with each further one in a row.
	firstPause = 250 * time.Millisecond
	// Each success adds rateStep to the rate, which makes 4% a second. The step doubles with each
	// stepDoubling that passes without back-pressure, so a limit that has gone is soon left behind.
	rateStep     = 0.04
	stepDoubling = 3 * time.Second
)

// throttle finds the rate that an endpoint takes. Back-pressure lowers it, and successes raise it
// again. The zero value slows nothing.
type throttle struct {
	// rate is requests a second, or 0 for any, and next the earliest start of a request.
	rate float64
	next time.Time
	// slowed is when the rate was last lowered, and run how often since the last success.
	slowed time.Time
	run    int
	// guessed is set while no success has shown what rate is taken.
	guessed bool

	// taken counts the successes of the second that began at second, and takenBefore of the one before.
	second             time.Time
	taken, takenBefore int
}

// started spaces the next request from one that starts now.
func (t *throttle) started(now time.Time) {
	if t.rate > 0 {
		t.next = later(t.next, now.Add(-5*time.Millisecond)).Add(interval(t.rate))
	}
}

func (t *throttle) turnSecond(now time.Time) {
	switch age := now.Sub(t.second); {
	case age >= 2*time.Second:
		t.takenBefore = 0
	case age >= time.Second:
		t.takenBefore = t.taken
	default:
		return
	}
	t.second = now
	t.taken = 0
}

// succeeded takes the success of a request that began at a given time.
func (t *throttle) succeeded(began, now time.Time) {
	t.turnSecond(now)
	t.taken++
	switch {
	case t.rate == 0:
		return
	case began.Before(t.slowed): // it was under way when the rate was lowered, and shows that more was taken
		if t.guessed {
			t.rate = max(t.rate, float64(t.taken))
			t.guessed = false
		}
		return
	case t.guessed:
		t.rate *= 2
	default:
		t.rate += min(rateStep*math.Exp2(float64(now.Sub(t.slowed))/float64(stepDoubling)), t.rate/4)
	}
	t.run = 0
	if t.rate > highestRate {
		t.rate = 0
	}
}

// pushedBack takes back-pressure on a request that began at a given time, and reports whether that lowered the rate.
func (t *throttle) pushedBack(began, now time.Time) bool {
	if began.Before(t.slowed) { // it was sent at the old rate
		return false
	}
	t.turnSecond(now)
	taken := float64(max(t.taken, t.takenBefore))
	switch {
	case t.rate == 0 || taken > 0 && t.rate > 2*taken+1:
		t.rate = max(taken, 1)
	case t.run == 0:
		t.rate *= 0.8
	case t.run >= 3: // a window of a second would have ended by now
		t.rate *= 0.5
	}
	t.rate = max(t.rate, lowestRate)
	t.guessed = taken == 0 && (t.guessed || t.slowed.IsZero())
	t.slowed = now
	t.next = now.Add(min(firstPause<<min(t.run, 10), interval(lowestRate)))
	t.run++
	return true
}
