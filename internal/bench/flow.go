package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest/dbserver"
)

// flow is a scenario that posts events as fast as they are taken.
type flow struct {
	events, endpoints, size int
	// fanOut sends each event to every endpoint; otherwise they take turns.
	fanOut              bool
	proxy, tls, cluster bool
}

// perTenant keeps each tenant within the default limit on endpoints.
const perTenant = 100

func tenantOf(endpoint int) string { return "t" + strconv.Itoa(endpoint/perTenant) }
func typeOf(endpoint int) string   { return "bench." + strconv.Itoa(endpoint) }

func (f flow) run(t *trial) error {
	args, err := f.around(t)
	if err != nil {
		return err
	}
	p, s, err := f.setUp(t, args...)
	if err != nil {
		return err
	}
	return t.measure(p, s, func() error { return f.publish(t, p, s, 0) })
}

// around starts what stands beside serve, and returns the flags that lead to it.
func (f flow) around(t *trial) ([]string, error) {
	if f.cluster {
		urls, err := t.cluster()
		return []string{"--nats-url", urls, "--replicas", "3"}, err
	}
	if !f.proxy {
		return nil, nil
	}
	dir, err := t.tempDir()
	if err != nil {
		return nil, err
	}
	addr, err := freeAddr()
	if err == nil {
		_, err = t.start(dir, "--metrics-listen", "egress", "--listen", addr, "--allow-cidr", "127.0.0.0/8")
	}
	return []string{"--egress-url", "http://" + addr}, err
}

func (f flow) setUp(t *trial, args ...string) (*process, *sink, error) {
	copies := 1
	if f.fanOut {
		copies = f.endpoints
	}
	s, err := t.sink(t.scaled(f.events), copies, f.tls)
	if err != nil {
		return nil, nil, err
	}
	p, err := t.serve(args...)
	if err != nil {
		return nil, nil, err
	}
	return p, s, p.addEndpoints(f.endpoints, func(i int) (string, endpoint) {
		ep := endpoint{URL: s.url + "/" + strconv.Itoa(i%copies)}
		if ep.Auth.CA = s.ca; !f.fanOut {
			ep.EventTypes = []string{typeOf(i)}
		}
		return tenantOf(i), ep
	})
}

func (f flow) publish(t *trial, p *process, s *sink, rate int) error {
	urls, kinds := make([]string, f.endpoints), make([]string, f.endpoints)
	for i := range urls {
		urls[i], kinds[i] = p.tenantURL(tenantOf(i), "/events"), typeOf(i)
	}
	return publish(t.ctx, s, len(s.sent), rate, cmp.Or(f.size, eventSize), func(n int) (string, string) {
		return urls[n%f.endpoints], kinds[n%f.endpoints]
	})
}

// measure takes the figures of a load, from its start until the last delivery has arrived.
func (t *trial) measure(p *process, s *sink, load func() error) error {
	before, err := p.settle(time.Second)
	if err != nil {
		return err
	}
	began, loaded := s.now(), make(chan error, 1)
	go func() { loaded <- load() }()
	for waiting := true; waiting; {
		select {
		case err = <-loaded:
			waiting = false
		case <-time.After(200 * time.Millisecond):
			t.step("%d of %d delivered", s.arrived.Load(), len(s.latency))
		}
	}
	if err == nil {
		err = t.await(s)
	}
	if err != nil {
		return err
	}
	// The CPU includes recording and indexing, which end a little after the last arrival.
	after, err := p.settle(time.Second)
	t.Deliveries, t.Duplicates = len(s.latency), s.duplicates.Load()
	t.Rate = float64(t.Deliveries) / time.Duration(s.last.Load()-began).Seconds()
	t.P50, t.P99 = s.percentiles()
	t.CPU = float64((after.cpu - before.cpu).Microseconds()) / float64(t.Deliveries)
	t.IdleMemory, t.PeakMemory = before.memory, after.peak
	return err
}

func latency(t *trial) error {
	f := flow{events: 1500, endpoints: 10}
	p, s, err := f.setUp(t)
	if err != nil {
		return err
	}
	return t.measure(p, s, func() error { return f.publish(t, p, s, 100) })
}

// outbox measures from the commit of one transaction that holds the whole backlog.
func outbox(t *trial) error {
	postgres, err := dbserver.Postgres("fsync=on")
	if missing, ok := errors.AsType[*dbserver.MissingError](err); ok {
		t.Skipped, t.Note = true, "skipped: "+missing.Error()
		return nil
	}
	if err != nil {
		return err
	}
	t.onClose(postgres.Close)
	name, err := postgres.CreateDatabase()
	if err != nil {
		return err
	}
	if out, err := exec.CommandContext(t.ctx, t.cfg.Binary, "outbox", "init", "--outbox", postgres.URL(name)).CombinedOutput(); err != nil {
		return fmt.Errorf("outbox init: %w: %s", err, out)
	}
	db, err := postgres.Open(name)
	if err != nil {
		return err
	}
	t.onClose(db.Close)
	f := flow{events: 100_000, endpoints: 10}
	p, s, err := f.setUp(t, "--outbox", postgres.URL(name))
	if err != nil {
		return err
	}
	t.step("writing the backlog")
	tx, err := db.BeginTx(t.ctx, nil)
	if err != nil {
		return err
	}
	// The relay's attributes bring each event to about 1 KiB.
	_, err = tx.Exec(`INSERT INTO outrider_outbox (tenant, type, data)
		SELECT $1, 'bench.' || n % $2, '{`+numberKey+`' || n || ',"text":"' || $3 || '"}' FROM generate_series(0, $4::int) n`,
		tenantOf(0), f.endpoints, filler[:eventSize-256], len(s.sent)-1)
	if err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return t.measure(p, s, func() error {
		for i := range s.sent {
			s.sent[i].Store(s.now())
		}
		return tx.Commit()
	})
}
