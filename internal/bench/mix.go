package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"
)

const (
	// mixSeed makes every run post the same events to the same endpoints.
	mixSeed = 1
	// mixPacedRate is the events a second at which the mix's latency is measured.
	mixPacedRate = 500
	// One endpoint in deadEvery responds to everything with a 500.
	deadEvery = 20

	minResponseTime = 50 * time.Millisecond
	maxResponseTime = 300 * time.Millisecond
)

// mix is traffic as a provider sees it: many TLS endpoints, each on an address of its own, of which a
// few are busy, most are quiet, and some are dead. Its figures count only the live endpoints, and a
// latency ends when the request arrives, before the wait for the response.
//
// It posts two loads. The paced one shows the latency while Outrider keeps up, first handshakes
// included. The main one is posted as fast as it is accepted, and shows the sustained rate.
type mix struct {
	cluster bool
}

func (m mix) run(t *trial) error {
	n := t.shrunk(10_000)
	t.step("making certificates")
	s, err := t.startSink(sinkConfig{tls: true, origins: n, delay: responseTime})
	if err != nil {
		return err
	}
	trust, err := t.trust(s.ca)
	if err != nil {
		return err
	}
	p, err := t.startServe(serveConfig{cluster: m.cluster, env: trust.env})
	if err != nil {
		return err
	}
	traffic := newSkewedTraffic(n)
	err = p.addEndpoints(n, func(i int) endpoint {
		path := copyPath(0)
		if traffic.dead[i] {
			path = failPath
		}
		ep := numberedEndpoint(i, s.url(i, path))
		ep.Auth = trust.auth
		return ep
	})
	if err != nil {
		return err
	}

	targets := p.targets(n)
	paced := traffic.load(s, targets, t.scaled(15*mixPacedRate))
	paced.rate = mixPacedRate
	measured, err := t.measureLoad(p, paced)
	if err != nil {
		return err
	}
	t.addPart("paced", measured)
	t.Measurement, err = t.measureLoad(p, traffic.load(s, targets, t.scaled(50_000)))
	if err != nil {
		return err
	}
	t.addNote(fmt.Sprintf("the figures are those of live endpoints; %d more events are kept for dead ones", traffic.deadEvents))
	return p.awaitKept(traffic.deadEvents)
}

// responseTime is spread evenly over its range, and is the same for an event in every run.
func responseTime(number int) time.Duration {
	random := rand.NewPCG(mixSeed, uint64(number)).Uint64()
	return minResponseTime + time.Duration(random%uint64(maxResponseTime-minResponseTime))
}

// trust is how serve comes to trust the sink: through its environment, or through each endpoint.
type trust struct {
	env  []string
	auth auth
}

// trust adds the CA to the system's roots for serve alone, since real subscribers have certificates
// from public CAs. Where Go does not read the roots from a file, each endpoint names the CA instead.
func (t *trial) trust(ca string) (trust, error) {
	if runtime.GOOS != "linux" {
		return trust{auth: auth{CA: ca}}, nil
	}
	dir, err := t.tempDir()
	if err != nil {
		return trust{}, err
	}
	file := filepath.Join(dir, "ca.pem")
	return trust{env: []string{"SSL_CERT_FILE=" + file}}, os.WriteFile(file, []byte(ca), 0o600)
}

// skewedTraffic picks endpoints by a Zipf-Mandelbrot law: the one of rank r gets events in proportion
// to 1/(r+20). Of 10,000, the busiest 1% get 29% of the events and the busiest 10% get 63%. The
// busiest of all gets 0.8%, which its default max_concurrency can take up to 7,000 events a second.
type skewedTraffic struct {
	random *rand.Rand
	// byRank holds the endpoints, busiest first. They are shuffled, so no tenant has all the busy ones.
	byRank []int
	// cumulative holds, for each rank, the sum of the weights up to it.
	cumulative []float64
	// dead is by endpoint. The dead ones are spread evenly over the ranks.
	dead []bool
	// deadEvents counts the events of the loads so far that go to dead endpoints.
	deadEvents int
}

func newSkewedTraffic(endpoints int) *skewedTraffic {
	random := rand.New(rand.NewPCG(mixSeed, 0))
	s := &skewedTraffic{random: random, byRank: random.Perm(endpoints), dead: make([]bool, endpoints)}
	sum := 0.0
	for rank, endpoint := range s.byRank {
		sum += 1 / float64(rank+20)
		s.cumulative = append(s.cumulative, sum)
		s.dead[endpoint] = rank%deadEvery == deadEvery/2
	}
	return s
}

// next returns the endpoint of the next event.
func (s *skewedTraffic) next() int {
	total := s.cumulative[len(s.cumulative)-1]
	rank, _ := slices.BinarySearch(s.cumulative, s.random.Float64()*total)
	return s.byRank[rank]
}

// load draws a number of events. Its tally waits only for those to live endpoints.
func (s *skewedTraffic) load(sink *sink, targets []target, events int) load {
	expected := sink.expect(events, 1)
	endpoints := make([]int, events)
	for i := range endpoints {
		endpoints[i] = s.next()
		if s.dead[endpoints[i]] {
			s.deadEvents++
			expected.want--
		}
	}
	return load{tally: expected, route: func(i int) target { return targets[endpoints[i]] }}
}
