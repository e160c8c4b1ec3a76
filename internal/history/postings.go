package history

import (
	"encoding/binary"
	"math"

	"github.com/cespare/xxhash/v2"
)

// term is the hash of something to search for. Two things may share one, so a term only says
// where to look; what is found there is compared in full.
type term uint64

// The kinds of term.
const (
	byID term = iota + 1
	byTenant
	byType
	bySubject
	byEndpoint
	// byDelivery is posted for a tenant's events that have a delivery.
	byDelivery
)

func (kind term) of(s string) term { return term(xxhash.Sum64String(s)).within(kind) }

// within makes t specific to one tenant, so that one tenant's many events do not slow another's search.
func (t term) within(tenant term) term {
	x := (t ^ tenant*0x9e3779b97f4a7c15) * 0xbf58476d1ce4e5b9
	return x ^ x>>32
}

// Postings say which blocks of a span have a term. A tree with a key for each would take a random
// write for each event. Instead a term's hash picks one of a few lists, and four bytes are appended
// to it: more of the hash, and the block. A search reads that one list.
const (
	partitions = 32
	// runBytes is the size from which a stored run of a list is left alone and a new one begun.
	runBytes = 3 << 10
)

func (t term) partition() byte     { return byte(t >> 32 % partitions) }
func (t term) fingerprint() uint32 { return uint32(t) }

// postings collects the additions of one transaction.
type postings struct {
	lists [partitions][]byte
	// recent filters out most repeated postings. Those that get through only take space.
	recent [1024]term
}

func (p *postings) add(t term, block int) {
	entry := t&^(spanBlocks-1) | term(block)
	if seen := &p.recent[t>>40%term(len(p.recent))]; *seen != entry {
		*seen = entry
		list := &p.lists[t.partition()]
		*list = binary.BigEndian.AppendUint32(*list, uint32(entry))
	}
}

// store keys each run by its partition and a falling number, so that a seek finds the newest.
func (p *postings) store(t table) {
	for partition, list := range p.lists {
		if len(list) == 0 {
			continue
		}
		number, run := uint32(math.MaxUint32), []byte(nil)
		if k, v := t.Cursor().Seek([]byte{byte(partition)}); k != nil && k[0] == byte(partition) {
			run, number = checked(k, v), binary.BigEndian.Uint32(k[1:])
			if len(run) >= runBytes {
				run, number = nil, number-1
			}
		}
		t.put(binary.BigEndian.AppendUint32([]byte{byte(partition)}, number), run, list)
	}
}

// blockSet is a set of one span's blocks.
type blockSet [spanBlocks / 64]uint64

func (s *blockSet) add(block int)      { s[block/64] |= 1 << (block % 64) }
func (s *blockSet) has(block int) bool { return s[block/64]&(1<<(block%64)) != 0 }

// candidates returns the blocks that may have every one of the terms.
func candidates(t table, terms []term) (all blockSet) {
	for i := range all {
		all[i] = math.MaxUint64
	}
	for _, want := range terms {
		var found blockSet
		c := t.Cursor()
		for k, v := c.Seek([]byte{want.partition()}); k != nil && k[0] == want.partition(); k, v = c.Next() {
			for run := checked(k, v); len(run) >= 4; run = run[4:] {
				if entry := binary.BigEndian.Uint32(run); entry>>blockBits == want.fingerprint()>>blockBits {
					found.add(int(entry % spanBlocks))
				}
			}
		}
		for i := range all {
			all[i] &= found[i]
		}
		if all == (blockSet{}) {
			break
		}
	}
	return all
}
