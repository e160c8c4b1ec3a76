package broker_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// A reload does not tell clients of a lower max_payload, and the error that one then earns closes it for good.
func TestConnectionOutlivesAnErrorThatEndsTheClient(t *testing.T) {
	t.Parallel()
	opts := &server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, JetStream: true, StoreDir: t.TempDir()}
	lowered := opts.Clone()
	lowered.MaxPayload = 64 << 10
	srv, err := server.NewServer(opts)
	check(t, err)
	srv.Start()
	defer srv.WaitForShutdown()
	defer srv.Shutdown()
	if !srv.ReadyForConnections(testenv.Timeout) {
		t.Fatal("the server did not start")
	}
	b, err := broker.Connect(broker.Config{URL: srv.ClientURL(), Log: quiet})
	check(t, err)
	defer b.Close()
	testenv.Eventually(t, "the streams", func() bool { return b.EnsureHub(t.Context(), broker.Retention{}) == nil })
	var heard atomic.Bool
	stop, err := b.Control.OnFreed("eu", func(string) { heard.Store(true) })
	check(t, err)
	defer stop()

	check(t, srv.ReloadOptions(lowered))
	large, err := envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"0","source":"/s","type":"t","data":"%0100000d"}`, 0))
	check(t, err)
	if _, err := b.Events.AcceptOne(t.Context(), broker.Incoming{Tenant: "acme", Event: large}); err == nil {
		t.Fatal("an event over max_payload was accepted")
	}
	testenv.Eventually(t, "an event to be stored and a signal to arrive", func() bool {
		b.Control.Free("eu", "handover")
		_, err := b.Events.Accept(t.Context(), incoming(t, 1))
		return err == nil && heard.Load()
	})
	if err := b.Events.Fits(large); err == nil || !strings.Contains(err.Error(), "max_payload of 65536") {
		t.Errorf("the new limit is not named: %v", err)
	}
}

func TestMoreBatchesAtOnceThanTheServerKeepsOpen(t *testing.T) {
	t.Parallel()
	const batches, size = 120, 100
	b := brokertest.Start(t).Connect()
	ids, start := upTo(batches*size), make(chan struct{})
	var wg sync.WaitGroup
	for i := range batches {
		events := incoming(t, ids[i*size:(i+1)*size]...)
		wg.Go(func() {
			<-start
			if _, err := b.Events.Accept(t.Context(), events); err != nil {
				t.Error(err)
			}
		})
	}
	close(start)
	wg.Wait()
}

func TestListGoesOnAfterAPageThatIsFullByBytes(t *testing.T) {
	t.Parallel()
	const reports = 12
	b := brokertest.Start(t).Connect()
	check(t, b.EnsureRegion(t.Context(), "eu"))
	for i := range reports {
		change := model.StateChange{Endpoint: fmt.Sprint("ep", i), Health: &model.Health{Reason: strings.Repeat("x", 1<<20)}}
		check(t, b.State.Change(t.Context(), "eu", []model.StateChange{change}))
	}
	if healths, err := b.State.Healths(t.Context(), "eu"); err != nil || len(healths) != reports {
		t.Errorf("read %d of %d: %v", len(healths), reports, err)
	}
}
