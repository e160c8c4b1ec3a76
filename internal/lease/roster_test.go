package lease

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// settle gives the members turns until nothing changes. Each lets go of what it should not have.
func settle(r Roster, members ...Member) Roster {
	for range 3 {
		for _, m := range members {
			t := turn{me: m, shards: model.Shards, released: map[int][]Draining{}}
			for shard, owner := range r.Owners {
				if owner == m.ID && r.preferred(model.Shards, false)[shard] != m.ID {
					t.released[shard] = nil
				}
			}
			r = r.next(t)
		}
	}
	return r
}

func TestJoiningMovesOnlyTheNewcomersShare(t *testing.T) {
	a, b, c := Member{ID: "a"}, Member{ID: "b"}, Member{ID: "c"}
	two := settle(Roster{}, a, b)
	three, shares := settle(two, a, b, c), map[string]int{}
	for shard, owner := range three.Owners {
		if shares[owner]++; owner != "c" && owner != two.Owners[shard] {
			t.Errorf("shard %d went from %s to %s", shard, two.Owners[shard], owner)
		}
	}
	if len(shares) != 3 || min(shares["a"], shares["b"], shares["c"]) < model.Shards/6 {
		t.Errorf("shares: %v", shares)
	}
	if c.Leaving = true; !slices.Equal(settle(three, a, b, c).Owners, two.Owners) {
		t.Error("leaving did not undo joining")
	}
}

func TestEvenSharesLeaveNoMemberMoreThanItsPart(t *testing.T) {
	var r Roster
	for n := 1; n <= 12; n++ {
		r.Members = append(r.Members, Member{ID: fmt.Sprint("hub", n)})
		owned := map[string]int{}
		for _, owner := range r.preferred(model.Shares, true) {
			owned[owner]++
		}
		for id, shares := range owned {
			if id == "" || shares > (model.Shares+n-1)/n {
				t.Errorf("of %d members, %q has %d shares", n, id, shares)
			}
		}
	}
}

func TestATurnTakesNothingFromALiveMember(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var r Roster
	for range 3000 {
		id := fmt.Sprint(random.IntN(4))
		tn := turn{me: Member{ID: id, Life: id, Leaving: random.IntN(8) == 0}, shards: 8, gone: random.IntN(10) == 0}
		tn.released = map[int][]Draining{random.IntN(8): {{Endpoint: "slow", Life: id}}}
		if other := fmt.Sprint(random.IntN(30)); other != id {
			tn.silent = []string{other}
		}
		copied := Roster{slices.Clone(r.Members), slices.Clone(r.Owners), slices.Clone(r.Draining)}
		next := r.next(tn)
		member := func(id string) bool {
			return slices.ContainsFunc(next.Members, func(m Member) bool { return m.ID == id })
		}
		if !reflect.DeepEqual(r, copied) || member(id) == tn.gone {
			t.Fatalf("%+v changed the old roster, or is wrongly a member", tn)
		}
		for shard, was := range r.Owners {
			_, released := tn.released[shard]
			owner := next.Owners[shard]
			free := was == "" || slices.Contains(tn.silent, was) || was == id && (released || tn.gone)
			if owner != "" && !member(owner) || owner != was && (!free || owner != "" && (owner != id || tn.me.Leaving)) {
				t.Fatalf("%+v gave shard %d from %q to %q", tn, shard, was, owner)
			}
		}
		for _, m := range r.Members {
			if m.ID == id && !tn.gone && next.Members[len(next.Members)-1].Beat != m.Beat+1 {
				t.Fatal("a turn is no beat")
			}
		}
		if slices.ContainsFunc(next.Draining, func(d Draining) bool { return !member(d.Life) }) {
			t.Fatalf("%+v drains for a member that has gone", next)
		}
		r = next
	}
}
