package dispatcher

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// fill takes all that a claim can get.
func fill(c *capacity, want claim) (slots []slot) {
	for {
		s, ok := c.acquire(want)
		if !ok {
			return slots
		}
		slots = append(slots, s)
	}
}

func TestHangingEndpointsCannotTakeAllCapacity(t *testing.T) {
	c := newCapacity(400)
	if n := len(fill(c, claim{tenant: "first", units: 1})); n != 160 {
		t.Errorf("a tenant alone got %d of a pool of 200", n)
	}
	for i := range 100 {
		fill(c, claim{tenant: fmt.Sprint(i), units: 1})
	}
	for _, want := range []claim{{tenant: "first", units: 1, answering: true}, {tenant: "first", units: 1, first: true}} {
		if n := len(fill(c, want)); n != 80 {
			t.Errorf("%+v got %d beside endpoints that hang", want, n)
		}
	}
}

// crowd has each tenant keep claims waiting, releases slots at random, and counts the grants.
func crowd(t *testing.T, limit int, wants []claim) map[string]int {
	grants := map[string]int{}
	synctest.Test(t, func(t *testing.T) {
		c, random, granted := newCapacity(limit), rand.New(rand.NewPCG(3, 3)), make(chan slot, limit)
		var held []slot
		ask := func(want claim) {
			want.granted = func(s slot) { granted <- s }
			held = append(held, fill(c, want)...)
		}
		for _, want := range wants {
			ask(want)
		}
		for range 20_000 {
			i := random.IntN(len(held))
			c.release(held[i])
			held = slices.Delete(held, i, i+1)
			for synctest.Wait(); len(granted) > 0; {
				s := <-granted
				held = append(held, s)
				grants[s.tenant]++
				ask(wants[slices.IndexFunc(wants, func(want claim) bool { return want.tenant == s.tenant })])
			}
			if len(held) > c.pools[poolOpen].size {
				t.Fatalf("%d requests in a pool of %d", len(held), c.pools[poolOpen].size)
			}
		}
	})
	return grants
}

func TestTenantsShareEquallyHoweverManyEndpointsTheyHave(t *testing.T) {
	wants := append(slices.Repeat([]claim{{tenant: "many", units: 1}}, 100), claim{tenant: "one", units: 1})
	if grants := crowd(t, 256, wants); grants["one"] < grants["many"]*3/4 {
		t.Errorf("grants: %v", grants)
	}
}

func TestSmallRequestsDoNotStarveALargeOne(t *testing.T) {
	var wants []claim
	for i := range 30 {
		wants = append(wants, claim{tenant: fmt.Sprint(i), units: 1})
	}
	if grants := crowd(t, 256, append(wants, claim{tenant: "large", units: 16})); grants["large"] < 50 {
		t.Errorf("grants: %v", grants)
	}
}

func TestRequestsAfterTimeoutsTakeTurns(t *testing.T) {
	c, now := newCapacity(8), time.Now()
	for i := range 3 {
		if got, want := c.turnAfterTimeout(now), now.Add(time.Duration(i)*timeoutGap); !got.Equal(want) {
			t.Errorf("turn %d is %v off", i, got.Sub(want))
		}
	}
	if then := now.Add(time.Second); !c.turnAfterTimeout(then).Equal(then) {
		t.Error("a request waits although nobody is ahead of it")
	}
}
