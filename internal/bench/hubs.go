package bench

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// A hub that is held back runs for one slice in every hubSlices, on one processor.
	hubSlice  = 10 * time.Millisecond
	hubSlices = 5
	// Each of hubTenants has hubEndpoints, whose filters all have to be run for each event. One matches.
	hubTenants   = 640
	hubEndpoints = 25
)

// hubs measures how many events one hub routes, and how many three do, when each has a fifth of a core.
// NATS and the dispatcher are not held back.
func hubs(t *trial) error {
	if !canSuspend {
		t.Skipped = true
		t.addNote("skipped: this system cannot suspend a process")
		return nil
	}
	s, err := t.startSink(sinkConfig{})
	if err != nil {
		return err
	}
	site, err := t.startSite()
	if err != nil {
		return err
	}
	tenants := t.shrunk(hubTenants)
	numbers := "[1"
	for n := 2; n <= 50; n++ {
		numbers += "," + strconv.Itoa(n)
	}
	numbers += "]"
	err = site.hubs[0].addEndpoints(tenants*hubEndpoints, func(i int) endpoint {
		ep := endpoint{Tenant: "t" + strconv.Itoa(i%tenants), URL: s.url(0, copyPath(0))}
		ep.Filter = fmt.Sprintf(`%s.exists(n, data.bench_n == -n) || data.bench_n %% %d == %d`, numbers, hubEndpoints, i/tenants)
		return ep
	})
	if err != nil {
		return err
	}
	one, err := site.measure(s, tenants, 6)
	if err != nil {
		return err
	}
	for range 2 {
		if err := site.addHub(); err != nil {
			return err
		}
	}
	t.Measurement, err = site.measure(s, tenants, 18)
	if err != nil {
		return err
	}
	t.addPart("one", one)
	t.addNote(fmt.Sprintf("three hubs route %.2f times what one does", t.Rate/one.Rate))
	return nil
}

// site is a NATS server, a dispatcher and hubs, each a process of its own.
type site struct {
	t         *trial
	natsURL   string
	masterKey string
	hubs      []*process
}

func (t *trial) startSite() (*site, error) {
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	if _, err := t.startNATS(natsConfig{Name: "bench", ClientAddr: addr}); err != nil {
		return nil, err
	}
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it never fails
	s := &site{t: t, natsURL: "nats://" + addr, masterKey: "OUTRIDER_MASTER_KEY=" + base64.StdEncoding.EncodeToString(key)}
	if err := s.addHub(); err != nil {
		return nil, err
	}
	derive := t.command("region-key", "default")
	derive.Env = append(derive.Env, s.masterKey)
	regionKey, err := derive.Output()
	if err != nil {
		return nil, fmt.Errorf("outrider region-key: %w", err)
	}
	p, err := t.newProcess()
	if err != nil {
		return nil, err
	}
	p.args = slices.Concat([]string{"dispatcher", "--listen", p.addr(), "--data-dir", p.dataDir(), "--nats-url", s.natsURL, "--direct-egress"}, deliveryArgs)
	p.env = []string{"OUTRIDER_REGION_KEY=" + string(regionKey)}
	return s, p.start()
}

func (s *site) addHub() error {
	p, err := s.t.newProcess()
	if err != nil {
		return err
	}
	p.args = []string{"hub", "--listen", p.addr(), "--data-dir", p.dataDir(), "--nats-url", s.natsURL, "--replicas", "1", "--allow-cidr", loopbackRange, "--allow-http"}
	p.env = []string{"OUTRIDER_ADMIN_TOKEN=" + token, s.masterKey, "GOMAXPROCS=1"}
	s.hubs = append(s.hubs, p)
	return p.start()
}

// measure posts a batch of events for each tenant, to the hubs in turn, while those are held back.
func (s *site) measure(sink *sink, tenants, perTenant int) (Measurement, error) {
	t := s.t
	post := func(events int) (Measurement, error) {
		l := load{tally: sink.expect(tenants*events, 1), batch: events, route: func(i int) target {
			tenant := i / events
			return target{url: s.hubs[tenant%len(s.hubs)].eventsURL("t" + strconv.Itoa(tenant)), eventType: "routed"}
		}}
		return t.measure(s.hubs[0], l.tally, func() error { return l.publishBatches(t.ctx, 2*len(s.hubs)) })
	}
	// The hubs divide the tenants and compile the filters first.
	t.pause(3 * time.Second)
	if _, err := post(1); err != nil {
		return Measurement{}, err
	}
	defer s.holdBack()()
	m, err := post(t.scaled(perTenant))
	m.CPU = 0 // it would be that of one hub only
	return m, err
}

// holdBack lets each hub run in a slice of its own, until release is called.
func (s *site) holdBack() (release func()) {
	ctx, stop := context.WithCancel(s.t.ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		began := time.Now()
		for slice := 0; retry.Sleep(ctx, time.Until(began.Add(time.Duration(slice)*hubSlice))); slice++ {
			for i, hub := range s.hubs {
				hub.suspend(slice%hubSlices != i)
			}
		}
		for _, hub := range s.hubs {
			hub.suspend(false)
		}
	}()
	return func() {
		stop()
		<-done
	}
}
