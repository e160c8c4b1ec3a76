package dispatcher

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file has TestModel's subscriber, and the checks of what it has seen.

// request is one request as the subscriber saw it.
type request struct {
	run     *dispatcherRun
	crashes int // how many there had been when it arrived
	seq     uint64
	key     string
	id      string // of the attempt
	number  int
	status  int // 0 for a connection that was cut
	// These are the endpoint's settings when it was sent. window is 0 if it was not ordered.
	limit, window, epoch int
}

func (r *request) String() string {
	return fmt.Sprintf("{event %d, key %s, attempt %d, by %s: %d}", r.seq, r.key, r.number, r.run.name, r.status)
}

func isFinal(status int) bool { return status == 200 || status == 400 || status == 410 }

// subscriber answers one endpoint's requests at random, and keeps them.
type subscriber struct {
	sim  *simulation
	seed uint64

	// The test's own goroutine has these.
	ep       *model.Endpoint
	epoch    int            // rises whenever the ordered setting changes
	accepted map[uint64]int // the epoch in which each event was accepted
	replayed map[uint64]bool
	deleted  bool

	mu       sync.Mutex // guards the rest
	healthy  bool       // every answer is 200
	slowNext bool       // the next answer outlasts laneWait
	requests []*request
	inFlight []*request
}

func (s *subscriber) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var event struct{ Subject string }
	if json.NewDecoder(r.Body).Decode(&event) != nil {
		panic(http.ErrAbortHandler) // a dispatcher that has crashed cuts its requests off
	}
	number := func(header string) int {
		n, err := strconv.Atoi(r.Header.Get(header))
		if err != nil {
			s.sim.Errorf("%s: %v", header, err)
		}
		return n
	}
	req := &request{
		run: s.sim.runNamed(r.UserAgent()), seq: uint64(number("Outrider-Sequence")), key: event.Subject,
		id: r.Header.Get("Outrider-Attempt-Id"), number: number("Outrider-Attempt"),
		limit: number("X-Limit"), window: number("X-Window"), epoch: number("X-Epoch"),
	}
	delay, alive := s.begin(req)
	if !alive {
		panic(http.ErrAbortHandler)
	}
	time.Sleep(delay)
	s.end(req)
	switch req.status {
	case 0:
		panic(http.ErrAbortHandler)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(req.status)
}

// begin checks a request against those in flight, and chooses its answer. It reports false for
// the request of a dispatcher that has crashed, which a dead process could not have made.
func (s *subscriber) begin(req *request) (delay time.Duration, alive bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if req.run.crashed() {
		return 0, false
	}
	req.crashes = s.sim.crashes()
	inFlight, limit := 1, req.limit
	for _, other := range s.inFlight {
		// A crash can take with it the knowledge that an earlier owner still has requests in flight.
		if other.run != req.run && other.crashes != req.crashes {
			continue
		}
		inFlight++
		limit = max(limit, other.limit)
		if req.window > 0 && other.key == req.key {
			s.sim.Errorf("%s: %v came while %v was in flight", s.name(), req, other)
		}
	}
	if inFlight > limit {
		s.sim.Errorf("%s: %d requests in flight under a cap of %d", s.name(), inFlight, limit)
	}
	req.status, delay = s.respond(req)
	s.requests = append(s.requests, req)
	s.inFlight = append(s.inFlight, req)
	return delay, true
}

func (s *subscriber) end(req *request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inFlight = slices.DeleteFunc(s.inFlight, func(other *request) bool { return other == req })
}

func (s *subscriber) name() string {
	return fmt.Sprint("endpoint ", slices.Index(s.sim.subscribers, s))
}

func (s *subscriber) respond(req *request) (status int, delay time.Duration) {
	if s.healthy {
		return 200, 0
	}
	random := rand.New(rand.NewPCG(s.seed, req.seq<<8+uint64(req.number)))
	delay = time.Duration(random.IntN(8)) * time.Millisecond
	if random.IntN(80) == 0 || s.slowNext {
		delay = max(laneWait, handoverWait) * 5 / 4
		s.slowNext = false
	}
	odd := slices.Concat(slices.Repeat([]int{500}, 16), []int{0, 0, 429, 429, 400, 400, 400, 403, 403, 410, 503})
	if i := random.IntN(200); i < len(odd) {
		return odd[i], delay
	}
	return 200, delay
}

// roundOf names one round of an event's delivery: the first, or its replay.
type roundOf struct {
	seq    uint64
	replay bool
}

// audit compares a subscriber's requests with the records, once no dispatcher is running.
type audit struct {
	*subscriber
	outcomes map[string]model.Outcome // by attempt
	// wasted has the requests that had to be made again: the result was not stored, or was stored and not heeded.
	wasted map[*request]bool
}

func (s *subscriber) audit() {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := audit{subscriber: s, outcomes: map[string]model.Outcome{}, wasted: map[*request]bool{}}
	for _, o := range s.sim.recorded(s.ep) {
		if o.Attempt.ID != "" {
			a.outcomes[o.Attempt.ID] = o
		}
		// A request that was lost on a reused connection need not have arrived.
		if lost := o.Attempt.LostAttempt(); slices.ContainsFunc(s.requests, func(req *request) bool { return req.id == lost.ID }) {
			o.Attempt, o.Attempts, o.Status = lost, lost.Number, model.StatusRetrying
			a.outcomes[lost.ID] = o
		}
	}
	a.checkRepeats()
	a.checkRepeatBound()
	a.checkOrder()
	if !s.deleted {
		a.checkNothingLost()
	}
}

func (a *audit) fail(seq uint64, format string, args ...any) {
	a.sim.Helper()
	var history []string
	for i, req := range a.requests {
		if req.seq == seq {
			history = append(history, fmt.Sprintf("#%d %v %s", i, req, a.outcomes[req.id].Status))
		}
	}
	a.sim.Errorf("%s (%s): %s\n%s", a.name(), a.ep.ID, fmt.Sprintf(format, args...), strings.Join(history, "\n"))
}

// checkRepeats finds the wasted requests, each of which needs a crash as its cause.
func (a *audit) checkRepeats() {
	last := map[roundOf]*request{}
	arrived := map[string]bool{}
	for _, req := range a.requests {
		arrived[req.id] = true
		o, recorded := a.outcomes[req.id]
		if !recorded {
			a.wasted[req] = true
			if !req.run.crashed() {
				a.fail(req.seq, "%v is not on record", req)
			}
			continue
		}
		round := roundOf{req.seq, o.Round != 0}
		before := last[round]
		last[round] = req
		switch {
		case before == nil:
		case before.crashes != req.crashes:
			a.wasted[before] = a.outcomes[before.id].Status != model.StatusRetrying
		case a.outcomes[before.id].Status != model.StatusRetrying || req.number != before.number+1:
			a.fail(req.seq, "%v followed %v with no crash between them", req, before)
		}
	}
	for id, o := range a.outcomes {
		if !arrived[id] {
			a.fail(o.Seq, "an attempt is on record that never arrived: %+v", o)
		}
	}
}

// checkRepeatBound checks what one crash may waste: for an endpoint its cap and the record window,
// and for a key its ordered window.
func (a *audit) checkRepeatBound() {
	type runKey struct {
		run *dispatcherRun
		key string
	}
	var (
		ofRun           = map[*dispatcherRun]int{}
		ofKey           = map[runKey]int{}
		limits, windows = map[*dispatcherRun]int{}, map[runKey]int{}
	)
	for _, req := range a.requests {
		if !a.wasted[req] {
			continue
		}
		ofRun[req.run]++
		limits[req.run] = max(limits[req.run], req.limit)
		if ofRun[req.run] > limits[req.run]+req.run.d.recordWindow() {
			a.fail(req.seq, "%s wasted %d requests", req.run.name, ofRun[req.run])
		}
		if key := (runKey{req.run, req.key}); req.window > 0 && req.run.crashed() {
			ofKey[key]++
			windows[key] = max(windows[key], req.window)
			if ofKey[key] > windows[key] {
				a.fail(req.seq, "%s wasted %d requests of one key, with a window of %d", req.run.name, ofKey[key], windows[key])
			}
		}
	}
}

// checkOrder covers the events that were accepted and sent while the endpoint stayed ordered. A
// key may go back only after a crash, and only past requests that were wasted.
func (a *audit) checkOrder() {
	type line struct {
		key   string
		epoch int
	}
	lines := map[line][]*request{}
	for _, req := range a.requests {
		o, recorded := a.outcomes[req.id]
		mayBeReplay := o.Round != 0 || !recorded && a.replayed[req.seq]
		if req.window == 0 || req.epoch != a.accepted[req.seq] || mayBeReplay {
			continue
		}
		key := line{req.key, req.epoch}
		isFirst := !slices.ContainsFunc(lines[key], func(before *request) bool { return before.seq == req.seq })
		for _, before := range lines[key] {
			isRepeat := (!isFirst || a.replayed[req.seq]) && before.crashes != req.crashes && a.wasted[before]
			if before.seq > req.seq && !isRepeat {
				a.fail(req.seq, "%v came after %v", req, before)
				break
			}
		}
		lines[key] = append(lines[key], req)
	}
}

// checkNothingLost checks that each round of each delivery has ended as the subscriber's answers say.
func (a *audit) checkNothingLost() {
	ends := map[roundOf]model.Outcome{}
	for _, req := range a.requests {
		o, recorded := a.outcomes[req.id]
		if !recorded {
			continue
		}
		if (o.Status == model.StatusDelivered) != (req.status == 200) || isFinal(req.status) && o.Status == model.StatusRetrying || o.Attempts != req.number {
			a.fail(req.seq, "%v is on record as %+v", req, o)
		}
		if o.Status != model.StatusRetrying {
			ends[roundOf{req.seq, o.Round != 0}] = o
		}
	}
	letters, err := a.sim.b.Dead.List(a.sim.Context(), a.ep.Queue(), 1, len(a.accepted))
	check(a.sim, err)
	for seq := range a.accepted {
		end := ends[roundOf{seq, a.replayed[seq]}]
		hasLetter := slices.ContainsFunc(letters, func(l model.DeadLetter) bool { return l.Event.Seq == seq })
		switch {
		case ends[roundOf{seq, false}].Status == "" || end.Status == "":
			a.fail(seq, "event %d is lost; replayed: %v", seq, a.replayed[seq])
		case end.Status == model.StatusDead && !hasLetter && !a.replayed[seq]:
			a.fail(seq, "event %d is dead and has no dead letter", seq)
		case end.Status == model.StatusDelivered && hasLetter && a.sim.crashes() == 0:
			a.fail(seq, "event %d is delivered and has a dead letter", seq)
		}
	}
	// A crash can leave a schedule whose attempt is not on record. A later sender clears it.
	state, err := a.sim.b.State.Get(a.sim.Context(), a.ep.Queue())
	check(a.sim, err)
	if len(state.Retries) > 0 && a.sim.crashes() == 0 {
		a.fail(state.Retries[0].Seq, "schedules have outlived their deliveries: %+v", state.Retries)
	}
}
