package dispatcher

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/router"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestMain(m *testing.M) {
	// A NATS server that stops while it opens a store leaves that store's goroutines behind.
	const server = "github.com/nats-io/nats-server/v2/server"
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction(server+".(*fileStore).flushStreamStateLoop"),
		goleak.IgnoreAnyFunction(server+".(*msgBlock).flushLoop"), goleak.IgnoreAnyFunction(server+"/ats.Register.func1"))
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// world is a hub without its API: NATS, the registry and the router, and a reader of the outcomes.
type world struct {
	*testing.T
	log    *slog.Logger
	nats   *brokertest.Server
	b      *broker.Broker
	master registry.Keyring
	reg    *registry.Registry
	router *part
	events int

	mu       sync.Mutex
	outcomes []model.Outcome
}

// part is something that runs until it is stopped, or the test ends.
type part struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func (p *part) stop() {
	p.cancel()
	<-p.done
}

func (w *world) run(run func(context.Context) error) *part {
	ctx, cancel := context.WithCancel(context.Background())
	p := &part{cancel, make(chan struct{})}
	go func() {
		defer close(p.done)
		if err := run(ctx); err != nil && ctx.Err() == nil {
			w.Error(err)
		}
	}()
	w.Cleanup(p.stop)
	return p
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{T: t, log: slog.New(slog.DiscardHandler), nats: brokertest.Start(t), master: registry.Keyring{registry.NewSealKey()}}
	if os.Getenv("OUTRIDER_TEST_LOG") != "" {
		w.log = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	w.b = w.nats.Connect()
	var err error
	w.reg, err = registry.New(w.b, registry.Config{Master: w.master, Log: w.log})
	check(t, err)
	w.run(w.reg.Run)
	w.startRouter()
	w.run(func(ctx context.Context) error {
		return w.b.Log.FollowOutcomes(ctx, 1, func(pages []model.Page[model.Outcome]) error {
			w.mu.Lock()
			defer w.mu.Unlock()
			for _, page := range pages {
				w.outcomes = append(w.outcomes, page.Records...)
			}
			return nil
		})
	})
	return w
}

func (w *world) startRouter() {
	w.router = w.run(router.New(w.b, w.reg, router.Config{ID: "hub", Watch: 500 * time.Millisecond, Log: w.log}).Run)
}

// dispatcher runs one on a connection of its own. Unless cfg says otherwise it may reach
// loopback, and never sweeps, so that a lost wake-up shows.
func (w *world) dispatcher(cfg Config) (*Dispatcher, *part) { return w.dispatcherAt(w.nats.URL(), cfg) }

// dispatcherAt is dispatcher for one that reaches NATS at a URL, such as a proxy's.
func (w *world) dispatcherAt(url string, cfg Config) (*Dispatcher, *part) {
	var err error
	if cfg.Policy == nil {
		cfg.Policy, err = egress.NewPolicy(egress.PolicyConfig{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, AllowHTTP: true})
		check(w, err)
		cfg.Dialer, err = egress.NewDialer(cfg.Policy, egress.DialerConfig{})
		check(w, err)
	}
	if cfg.Sweep == 0 {
		cfg.Sweep = time.Hour
	}
	if cfg.Keys == nil {
		cfg.Keys = w.master.ForRegion(model.DefaultRegion)
	}
	cfg.Log = w.log.With("dispatcher", cfg.ID)
	cfg.LogSuccesses = 1
	cfg.Metrics = prometheus.NewRegistry()
	b, err := broker.Connect(broker.Config{URL: url, SyncedWrites: true, Log: cfg.Log})
	check(w, err)
	d, err := New(b, cfg)
	check(w, err)
	return d, w.run(func(ctx context.Context) error {
		defer b.Close()
		return d.Run(ctx)
	})
}

func (w *world) until(what string, done func() bool) {
	w.Helper()
	testenv.Eventually(w, what, done)
}

// retry rides out a restart of NATS, and a machine too busy to answer in time.
func (w *world) retry(op func(context.Context) error) {
	w.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Timeout)
	defer cancel()
	check(w, retry.Do(ctx, w.log, "use the hub", func() error { return op(ctx) }))
}

func (w *world) endpoint(url string, change func(*model.Endpoint, *model.Secrets)) *model.Endpoint {
	secret, err := signature.Generate(signature.Standard)
	check(w, err)
	secrets := model.Secrets{URL: url, Keys: map[string]string{"key": secret}}
	ep := model.NewEndpoint("acme")
	ep.Keys = []model.Key{{ID: "key"}}
	if change != nil {
		change(&ep, &secrets)
	}
	var made *model.Endpoint
	w.retry(func(ctx context.Context) (err error) {
		made, _ = w.reg.Endpoint(ep.ID)
		if made == nil { // a write that timed out may have been stored
			made, err = w.reg.Create(ctx, ep, secrets)
		}
		return err
	})
	return made
}

// send has an event accepted for each key, and returns their sequences.
func (w *world) send(keys ...string) (seqs []uint64) {
	events := make([]broker.Incoming, len(keys))
	for i, key := range keys {
		w.events++
		ev, err := envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"%d","source":"/s","type":"t","subject":%q}`, w.events, key))
		check(w, err)
		events[i] = broker.Incoming{Tenant: "acme", Event: ev}
	}
	w.retry(func(ctx context.Context) error {
		accepted, err := w.b.Events.Accept(ctx, events)
		seqs = nil
		for _, a := range accepted {
			seqs = append(seqs, a.Seq)
		}
		return err
	})
	return seqs
}

// recorded returns an endpoint's outcomes so far, less the attempts that were stored twice.
func (w *world) recorded(ep *model.Endpoint) []model.Outcome {
	w.mu.Lock()
	defer w.mu.Unlock()
	seen := map[string]bool{}
	return slices.DeleteFunc(slices.Clone(w.outcomes), func(o model.Outcome) bool {
		twice := o.Attempt.ID != "" && seen[o.Attempt.ID]
		seen[o.Attempt.ID] = true
		return twice || o.Endpoint != ep.ID
	})
}

func (w *world) waitRecorded(ep *model.Endpoint, n int) []model.Outcome {
	w.Helper()
	w.until(fmt.Sprint(n, " outcomes"), func() bool { return len(w.recorded(ep)) >= n })
	return w.recorded(ep)
}

func (w *world) drained(ep *model.Endpoint) bool {
	backlog, err := w.b.Backlogs.OfEndpoint(w.Context(), ep.Queue())
	return err == nil && backlog.Count == 0
}

func (w *world) waitDrained(ep *model.Endpoint) {
	w.Helper()
	w.until("the deliveries of "+ep.ID+" to be finished", func() bool { return w.drained(ep) })
}

// waitQueued waits until an endpoint's own queue holds exactly n deliveries.
func (w *world) waitQueued(ep *model.Endpoint, n uint64) {
	w.Helper()
	w.until(fmt.Sprint(n, " deliveries in the own queue"), func() bool {
		counts, err := w.b.Queues.Counts(w.Context(), ep.Region, ep.Queue().Lane())
		return err == nil && counts[ep.ID] == n
	})
}

func (w *world) pause(ep *model.Endpoint) {
	w.retry(func(ctx context.Context) error {
		_, err := w.reg.Pause(ctx, ep.ID)
		return err
	})
}

func (w *world) resume(ep *model.Endpoint) {
	w.retry(func(ctx context.Context) error {
		_, err := w.reg.Resume(ctx, ep.ID)
		return err
	})
}

// senderOf returns an endpoint's sender, or nil if the dispatcher has none.
func senderOf(d *Dispatcher, ep *model.Endpoint) *sender {
	l := d.lanes[ep.Queue().Lane()].Load()
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.senders[ep.ID]
}

// waitSender waits until an endpoint has a sender that meets a condition, which runs under the sender's lock.
func (w *world) waitSender(d *Dispatcher, ep *model.Endpoint, what string, done func(*sender) bool) {
	w.Helper()
	w.until(what, func() bool {
		s := senderOf(d, ep)
		if s == nil {
			return false
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		return done(s)
	})
}

// metric returns the value of a dispatcher's counter or gauge.
func (w *world) metric(d *Dispatcher, name string) float64 {
	w.Helper()
	families, err := d.cfg.Metrics.(*prometheus.Registry).Gather()
	check(w, err)
	for _, family := range families {
		if family.GetName() == name {
			m := family.GetMetric()[0]
			return m.GetCounter().GetValue() + m.GetGauge().GetValue()
		}
	}
	w.Fatalf("there is no metric %s", name)
	return 0
}

func (w *world) moved(d *Dispatcher) float64     { return w.metric(d, "outrider_deliveries_moved_total") }
func (w *world) consumers(d *Dispatcher) float64 { return w.metric(d, "outrider_consumers") }

// fillFinishedList leaves no space in the list of finished deliveries, as many busy own queues would.
func fillFinishedList(d *Dispatcher) {
	d.ledger.mu.Lock()
	defer d.ledger.mu.Unlock()
	if d.ledger.finished == nil {
		d.ledger.finished = map[*item]model.Finished{}
	}
	for range maxListed {
		d.ledger.finished[new(item)] = model.Finished{}
	}
}
