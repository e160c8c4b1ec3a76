package model

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"
)

const (
	modelPages   = 30
	modelEntries = 11
)

func modelMark(seq uint64) Mark { return Mark{Seq: seq, At: 1000 + seq} }

// plainProgress is the model of a set of reports. It is indexed by the sequence of a page.
type plainProgress struct {
	done [modelPages + 2][modelEntries]bool
}

// addRandomReport makes a report of a random range of pages, and notes what it says.
func (m *plainProgress) addRandomReport(random *rand.Rand) LaneProgress {
	after := random.Uint64N(modelPages)
	report := LaneProgress{After: after, Through: modelMark(after + random.Uint64N(modelPages-after+1))}
	for seq := after + 1; seq <= report.Through.Seq; seq++ {
		open := AllBits(modelEntries)
		whole := random.IntN(5) > 0
		for i := range modelEntries {
			if whole || random.IntN(3) > 0 {
				open.Clear(i)
				m.done[seq][i] = true
			}
		}
		if !open.Empty() {
			report.Open = append(report.Open, OpenPage{Seq: seq, Entries: open})
		}
	}
	return report
}

func TestLaneReportsAgreeWithAPlainModel(t *testing.T) {
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 7))
		var (
			want    plainProgress
			reports LaneReports
		)
		for range random.IntN(6) {
			stored, _, err := Decode[Progress](Encode(Progress{Lanes: []LaneProgress{want.addRandomReport(random)}}))
			if err != nil {
				t.Fatal(err)
			}
			reports = append(reports, stored.Lanes...)
		}
		for seq := uint64(1); seq <= modelPages+1; seq++ {
			reused := Mark{Seq: seq, At: 5000} // a later page, after the stream lost the first with this sequence
			for i := range modelEntries {
				if got := reports.Done(modelMark(seq), i); got != want.done[seq][i] {
					t.Fatalf("seed %d: Done(%d, %d) = %v", seed, seq, i, got)
				}
				if reports.Done(reused, i) {
					t.Fatalf("seed %d: a new page under sequence %d counts as done", seed, seq)
				}
			}
			first := seq
			for !slices.Contains(want.done[first][:], false) {
				first++
			}
			if got := reports.FirstOpen(seq); got != first {
				t.Fatalf("seed %d: FirstOpen(%d) = %d, want %d", seed, seq, got, first)
			}
		}
	}
}

// Progress outlives an upgrade, so these bytes must stay readable.
func TestStoredProgressLayout(t *testing.T) {
	const data = "\x01\x00\x00\x00\x12" + "\x01\x03\x04\x09\x0a" + "\x01\x06\x02\x81\x01" + "\x01\x13\x01e\x07\x02\x05\x08"
	want := Progress{
		Lanes:    []LaneProgress{{Lane: 3, After: 4, Through: Mark{Seq: 9, At: 10}, Open: []OpenPage{{Seq: 6, Entries: Bits{0x81, 0x01}}}}},
		Finished: []Finished{{Queue: Queue{Shard: 19, Endpoint: "e"}, Seq: 7, Round: 2, EventAt: time.UnixMicro(5).UTC(), Position: 8}},
	}
	if got, _, err := Decode[Progress]([]byte(data)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v", got, err)
	}
	if got := Encode(want); string(got) != data {
		t.Errorf("wrote %q", got)
	}
	for i := range 20 {
		if open := want.Lanes[0].Open[0].Entries.Has(i); open != (i == 0 || i == 7 || i == 8) {
			t.Errorf("entry %d is open: %v", i, open)
		}
	}
}
