package lease

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"time"
)

// Roster is the one record through which a group shares its shards. Every member rewrites it
// once a second, and a write that did not start from the latest version fails.
type Roster struct {
	Members []Member `json:"members"`
	// Owners holds each shard's member id, or "".
	Owners []string `json:"owners"`
	// Draining lists endpoints to which a shard's last owner may still have requests under way.
	Draining []Draining `json:"draining,omitempty"`
}

// Member is a process that takes part.
type Member struct {
	// ID outlives the process if it has a data directory, so that a restart need not wait for
	// its own lease to run out. Life tells one run from the next.
	ID   string `json:"id"`
	Life string `json:"life"`
	Host string `json:"host,omitempty"`
	// Beat rises with each of the member's writes. Leases rest on it, not on anybody's wall clock.
	Beat    uint64 `json:"beat"`
	Leaving bool   `json:"leaving,omitempty"`
	// Seen is the member's clock at its last write, for display.
	Seen time.Time `json:"seen"`
}

// Draining keeps a shard's next owner off one endpoint, so that a slow request delays the
// handover of that endpoint only.
type Draining struct {
	// ID is repeated by the hint that ends it, so that the hint of an earlier handover cannot.
	ID       string        `json:"id"`
	Shard    int           `json:"shard"`
	Endpoint string        `json:"endpoint"`
	For      time.Duration `json:"for"`
	// Life is that of the member that sends. The entry goes when that member does.
	Life string `json:"life"`
}

// Live returns the members that have written within a lease's time of now.
func (r Roster) Live(now time.Time) []Member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(m Member) bool { return now.Sub(m.Seen) > Time })
}

// preferred picks each shard's owner by rendezvous hashing, so a join or a leave moves few shards.
// With even, no member gets more than its part, at the price of moving a few more.
func (r Roster) preferred(shards int, even bool) []string {
	members := slices.DeleteFunc(slices.Clone(r.Members), func(m Member) bool { return m.Leaving })
	owners := make([]string, shards)
	if len(members) == 0 {
		return owners
	}
	most := shards
	if even {
		most = (shards + len(members) - 1) / len(members)
	}
	owned := make(map[string]int, len(members))
	for shard := range owners {
		var best uint64
		for _, m := range members {
			sum := sha256.Sum256([]byte(m.ID + "/" + strconv.Itoa(shard)))
			if score := binary.BigEndian.Uint64(sum[:]); owned[m.ID] < most && score >= best {
				owners[shard] = m.ID
				best = score
			}
		}
		owned[owners[shard]]++
	}
	return owners
}

// turn is what one member brings to its rewrite of the roster.
type turn struct {
	me     Member
	shards int
	even   bool
	// silent holds the members whose leases have run out.
	silent []string
	// released maps the shards that this member has let go of to what still drains there.
	released map[int][]Draining
	// gone removes this member.
	gone bool
}

// next is the roster after a member's turn. It changes nothing in r.
func (r Roster) next(t turn) Roster {
	n := Roster{Owners: make([]string, t.shards), Draining: slices.Clone(r.Draining)}
	copy(n.Owners, r.Owners)
	for _, m := range r.Members {
		if m.ID == t.me.ID {
			t.me.Beat = m.Beat
		} else if !slices.Contains(t.silent, m.ID) {
			n.Members = append(n.Members, m)
		}
	}
	t.me.Beat++
	if !t.gone {
		n.Members = append(n.Members, t.me)
	}
	preferred := n.preferred(t.shards, t.even)
	for shard, owner := range n.Owners {
		if draining, ok := t.released[shard]; ok && owner == t.me.ID {
			owner, n.Draining = "", append(n.Draining, draining...)
		} else if !slices.ContainsFunc(n.Members, func(m Member) bool { return m.ID == owner }) {
			owner = ""
		}
		if owner == "" && preferred[shard] == t.me.ID {
			owner = t.me.ID
		}
		n.Owners[shard] = owner
	}
	n.Draining = slices.DeleteFunc(n.Draining, func(d Draining) bool {
		return !slices.ContainsFunc(n.Members, func(m Member) bool { return m.Life == d.Life })
	})
	return n
}

// Has reports whether a run of a member, named by its Life, is on the roster.
func (r Roster) Has(life string) bool {
	return slices.ContainsFunc(r.Members, func(m Member) bool { return m.Life == life })
}
