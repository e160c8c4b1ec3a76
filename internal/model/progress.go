package model

import (
	"cmp"
	"slices"
	"time"
)

// Mark names one message of a stream. A stream that lost its end, to a power cut or a restore,
// gives its sequences out again; the time tells the new messages from the lost ones.
type Mark struct {
	Seq uint64 `json:"seq"`
	// At is when the message was stored, in Unix nanoseconds.
	At uint64 `json:"at"`
}

// MarkOf marks the message that was stored under a sequence at a time.
func MarkOf(seq uint64, at time.Time) Mark { return Mark{seq, uint64(at.UnixNano())} }

// Covers reports whether other is this message or an earlier one.
func (m Mark) Covers(other Mark) bool { return other.Seq <= m.Seq && other.At <= m.At }

func (m *Mark) fields(c *codec) {
	c.uint(&m.Seq)
	c.uint(&m.At)
}

// Bits is a set of small numbers: the entries of a page, by index.
type Bits []byte

// AllBits returns the set of 0 to n-1.
func AllBits(n int) Bits {
	b := make(Bits, (n+7)/8)
	for i := range n {
		b[i/8] |= 1 << (i % 8)
	}
	return b
}

// Has reports whether i is in the set.
func (b Bits) Has(i int) bool { return i/8 < len(b) && b[i/8]&(1<<(i%8)) != 0 }

// Clear takes i out of the set.
func (b Bits) Clear(i int) { b[i/8] &^= 1 << (i % 8) }

// Empty reports whether the set has no member.
func (b Bits) Empty() bool { return !slices.ContainsFunc(b, func(x byte) bool { return x != 0 }) }

// Progress says which deliveries need no more work from whoever reads the lanes and queues next.
//
// It only states facts that stay true. So any number of them, from any dispatchers and of any
// age, can be read together: a delivery is done if one of them says so.
type Progress struct {
	Lanes []LaneProgress
	// Finished lists deliveries whose final result is recorded, and that may still be in a queue.
	Finished []Finished
}

// LaneProgress says that every entry of a lane's pages after sequence After, up to Through, is
// done, except for those in Open. An entry is done once its final result is recorded, or it has
// moved to its endpoint's own queue.
type LaneProgress struct {
	Lane    int
	After   uint64
	Through Mark
	Open    []OpenPage // in order
}

// OpenPage is a page and those of its entries that are not done.
type OpenPage struct {
	Seq     uint64
	Entries Bits
}

// Finished names one round of one delivery.
type Finished struct {
	Queue      Queue // without its region
	Seq, Round uint64
	// EventAt tells the event from a later one that got its sequence after a power cut. Zero matches any.
	EventAt time.Time
	// Position is where it was in its own queue, if that is known.
	Position uint64
}

// Matches reports whether d is the delivery that has finished.
func (f Finished) Matches(d *Delivery) bool {
	return f.Seq == d.Event.Seq && f.Round == d.Round && (f.EventAt.IsZero() || f.EventAt.Equal(d.Event.At))
}

func (p *Progress) fields(c *codec) {
	listOf(c, &p.Lanes, 5, func(l *LaneProgress) {
		c.int(&l.Lane)
		c.uint(&l.After)
		l.Through.fields(c)
		listOf(c, &l.Open, 2, func(page *OpenPage) {
			c.uint(&page.Seq)
			c.bytes((*[]byte)(&page.Entries))
		})
	})
	listOf(c, &p.Finished, 6, func(f *Finished) {
		c.int(&f.Queue.Shard)
		c.string(&f.Queue.Endpoint)
		c.uint(&f.Seq)
		c.uint(&f.Round)
		c.time(&f.EventAt)
		c.uint(&f.Position)
	})
}

// openFrom returns the index in Open of the first page at or after seq, and whether that is seq itself.
func (l LaneProgress) openFrom(seq uint64) (int, bool) {
	return slices.BinarySearchFunc(l.Open, seq, func(page OpenPage, seq uint64) int { return cmp.Compare(page.Seq, seq) })
}

// LaneReports is what is known of one lane's progress.
type LaneReports []LaneProgress

// Done reports whether the entry of a page with the given index is done.
func (rs LaneReports) Done(page Mark, entry int) bool {
	return slices.ContainsFunc(rs, func(l LaneProgress) bool {
		if page.Seq <= l.After || !l.Through.Covers(page) {
			return false
		}
		i, open := l.openFrom(page.Seq)
		return !open || !l.Open[i].Entries.Has(entry)
	})
}

// FirstOpen returns a sequence, from or later, below which every page from from on is done.
// It trusts sequences alone, so each report's Through must have been found in the stream.
func (rs LaneReports) FirstOpen(from uint64) uint64 {
	from = rs.skipClosed(from)
	for rs.closeTogether(from) {
		from = rs.skipClosed(from + 1)
	}
	return from
}

// closeTogether reports whether each entry of a page that is open in one report is done in another.
func (rs LaneReports) closeTogether(seq uint64) bool {
	var open Bits
	for _, l := range rs {
		i, listed := l.openFrom(seq)
		if !listed || seq <= l.After || seq > l.Through.Seq {
			continue
		}
		entries := l.Open[i].Entries
		if open == nil {
			open = slices.Clone(entries)
		}
		open = open[:min(len(open), len(entries))]
		for j := range open {
			open[j] &= entries[j]
		}
	}
	return open != nil && open.Empty()
}

// skipClosed is FirstOpen for the pages that one report alone has as done.
func (rs LaneReports) skipClosed(from uint64) uint64 {
	for moved := true; moved; {
		moved = false
		for _, l := range rs {
			if from <= l.After || from > l.Through.Seq {
				continue
			}
			next := l.Through.Seq + 1
			if i, _ := l.openFrom(from); i < len(l.Open) {
				next = min(next, l.Open[i].Seq)
			}
			moved = moved || next > from
			from = next
		}
	}
	return from
}
