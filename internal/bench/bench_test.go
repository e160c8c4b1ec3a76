package bench

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"
)

func TestTallyFindsWhatShouldNotArrive(t *testing.T) {
	tests := []struct {
		name       string
		arrivals   []int
		duplicates int64
		fails      bool
	}{
		{name: "in order", arrivals: []int{0, 1, 2}},
		{name: "repeated", arrivals: []int{0, 1, 0, 1, 2}, duplicates: 2},
		{name: "out of order", arrivals: []int{0, 2, 1}, fails: true},
		{name: "never sent", arrivals: []int{0, 1, 2, 3}, fails: true},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			s := &sink{}
			s.expectNone(5)
			expected := s.expectInOrder(3)
			for _, i := range test.arrivals {
				if !s.record(expected.first+i, copyPath(0)) {
					s.strays.Add(1)
				}
			}
			if err := expected.check(); (err != nil) != test.fails {
				t.Errorf("check returned %v", err)
			}
			if expected.arrived.Load() != 3 || expected.duplicates.Load() != test.duplicates {
				t.Errorf("%d arrived, with %d duplicates", expected.arrived.Load(), expected.duplicates.Load())
			}
		})
	}
}

func TestMixIsSkewedAsDescribed(t *testing.T) {
	const endpoints, events = 10_000, 200_000
	traffic := newSkewedTraffic(endpoints)
	counts := make([]int, endpoints)
	for range events {
		counts[traffic.next()]++
	}
	var busiest, dead int
	for rank, endpoint := range traffic.byRank {
		if rank < endpoints/100 {
			busiest += counts[endpoint]
		}
		if traffic.dead[endpoint] {
			dead += counts[endpoint]
		}
	}
	if percent := 100 * busiest / events; percent < 28 || percent > 29 {
		t.Errorf("the busiest 1%% got %d%% of the events", percent)
	}
	if percent := 100 * dead / events; percent < 4 || percent > 5 {
		t.Errorf("the dead endpoints got %d%% of the events", percent)
	}
}

func TestResponseTimesCoverTheirRange(t *testing.T) {
	shortest, longest := time.Hour, time.Duration(0)
	for number := range 1000 {
		shortest = min(shortest, responseTime(number))
		longest = max(longest, responseTime(number))
	}
	if shortest.Round(10*time.Millisecond) != minResponseTime || longest.Round(10*time.Millisecond) != maxResponseTime {
		t.Errorf("responses take from %v to %v", shortest, longest)
	}
}

// A link that waited out its delay for each chunk in turn would take 13 seconds.
func TestLinkDelaysWithoutLimitingBandwidth(t *testing.T) {
	const roundTrip = 200 * time.Millisecond
	echo, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer echo.Close()
	go func() {
		if conn, err := echo.Accept(); err == nil {
			_, _ = io.Copy(conn, conn) // The test compares what comes back.
			conn.Close()
		}
	}()
	run := &trial{ctx: t.Context()}
	err = run.run(func(run *trial) error {
		addr, err := run.startLink(echo.Addr().String(), roundTrip)
		if err != nil {
			return err
		}
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		defer conn.Close()
		for _, sent := range [][]byte{{1}, bytes.Repeat([]byte(filler), 32)} {
			began := time.Now()
			if _, err := conn.Write(sent); err != nil {
				return err
			}
			got := make([]byte, len(sent))
			if _, err := io.ReadFull(conn, got); err != nil {
				return err
			}
			if took := time.Since(began); took < roundTrip || took > 8*time.Second || !bytes.Equal(got, sent) {
				t.Errorf("%d bytes came back after %v; unchanged: %v", len(sent), took, bytes.Equal(got, sent))
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestSharesNeedTheReferenceInTheSameRun(t *testing.T) {
	report := Report{Results: []Result{
		{Scenario: "10k", Fsync: "always", Reference: "post", Measurement: Measurement{Rate: 300}},
		{Scenario: "10k", Fsync: "1s", Reference: "post", Measurement: Measurement{Rate: 400}},
		{Scenario: "post", Fsync: "always", Measurement: Measurement{Rate: 600}},
	}}
	report.compareWithReferences()
	if got := report.Results[0]; got.ReferenceShare != 0.5 {
		t.Errorf("with its reference: %+v", got)
	}
	if got := report.Results[1]; got.ReferenceShare != 0 || got.Reference != "" {
		t.Errorf("without its reference: %+v", got)
	}
}
