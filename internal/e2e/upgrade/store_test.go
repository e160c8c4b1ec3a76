package upgrade

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
)

// store is the data of a stopped serve, opened to be turned into format 1.
type store struct {
	*broker.Broker
	t     *testing.T
	js    jetstream.JetStream
	reg   *registry.Registry
	close func()
}

// openStore stops a hub that has endpoints and no events, and opens its data.
func openStore(t *testing.T, hub *rig.Hub) *store {
	hub.Stop()
	quiet := slog.New(slog.DiscardHandler)
	server, err := embedded.Start(embedded.Config{Dir: filepath.Join(hub.Dir, "nats"), SyncEvery: time.Minute, Log: quiet})
	check(t, err)
	cfg := server.ClientConfig("test")
	s := &store{t: t}
	s.Broker, err = broker.Connect(cfg)
	check(t, err)
	conn, err := nats.Connect("", append(cfg.Auth, nats.InProcessServer(cfg.InProcess))...)
	check(t, err)
	s.js, err = jetstream.New(conn)
	check(t, err)
	key, err := registry.ParseSealKey(rig.MasterKey)
	check(t, err)
	s.reg, err = registry.New(s.Broker, registry.Config{Master: registry.Keyring{key}, Log: quiet})
	check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- s.reg.Run(ctx) }()
	check(t, s.reg.Sync(ctx))
	s.close = func() {
		s.removeFormat2()
		cancel()
		check(t, <-stopped)
		conn.Close()
		s.Close()
		server.Stop()
	}
	return s
}

// removeFormat2 deletes the streams that format 1 lacks, and the records that say the regions are upgraded.
func (s *store) removeFormat2() {
	ctx := s.t.Context()
	check(s.t, s.js.DeleteStream(ctx, string(broker.RoutingStream)))
	regions, err := s.Regions(ctx)
	check(s.t, err)
	for _, region := range regions {
		for _, name := range broker.WorkStreams(region) {
			check(s.t, s.js.DeleteStream(ctx, string(name)))
		}
		check(s.t, s.js.DeleteStream(ctx, "OUTRIDER_ENDPOINTS_"+region))
		state, err := s.js.Stream(ctx, "OUTRIDER_STATE_"+region)
		check(s.t, err)
		check(s.t, state.Purge(ctx, jetstream.WithPurgeSubject("outrider.region."+region+".state.format")))
	}
}

// accept stores events, and returns them as the router reads them.
func (s *store) accept(objects ...rig.Object) []*model.Event {
	var events []*model.Event
	for batch := range slices.Chunk(objects, 500) {
		var incoming []broker.Incoming
		for _, object := range batch {
			text, err := json.Marshal(object)
			check(s.t, err)
			parsed, err := envelope.Limits{}.Parse(text)
			check(s.t, err)
			incoming = append(incoming, broker.Incoming{Tenant: tenant, Event: parsed})
		}
		accepted, err := s.Events.Accept(s.t.Context(), incoming)
		check(s.t, err)
		for _, a := range accepted {
			stored, err := s.Events.Get(s.t.Context(), a.Seq)
			check(s.t, err)
			events = append(events, stored)
		}
	}
	return events
}

// series returns the first n events of a type.
func series(kind string, n int) []rig.Object {
	events := make([]rig.Object, n)
	for i := range events {
		events[i] = event(kind, i)
	}
	return events
}

// deliveries returns what the router makes of events for an endpoint.
func (s *store) deliveries(ep rig.Endpoint, events []*model.Event) []model.Delivery {
	stored, ok := s.reg.Endpoint(ep.ID)
	if !ok {
		s.t.Fatalf("the registry lacks %s", ep.ID)
	}
	deliveries := make([]model.Delivery, len(events))
	for i, ev := range events {
		deliveries[i] = model.Delivery{Queue: stored.Queue(), Event: ev, Revision: stored.Revision, QueuedAt: time.Now()}
	}
	return deliveries
}

// enqueue writes one endpoint's deliveries as format 1 did: to a work-queue stream for its shard,
// with empty messages between them.
func (s *store) enqueue(deliveries []model.Delivery) {
	q := deliveries[0].Queue
	prefix := fmt.Sprintf("outrider.region.%s.queue.%d.", q.Region, q.Shard)
	_, err := s.js.CreateStream(s.t.Context(), jetstream.StreamConfig{
		Name: fmt.Sprintf("OUTRIDER_QUEUE_%s_%d", q.Region, q.Shard), Subjects: []string{prefix + "*"},
		Retention: jetstream.WorkQueuePolicy, Discard: jetstream.DiscardNew, Duplicates: 30 * time.Second, MaxConsumers: 1 << 20,
		AllowAtomicPublish: true, AllowBatchPublish: true, AllowMsgTTL: true, Metadata: map[string]string{"outrider.format": "1"},
	})
	check(s.t, err)
	for i, d := range deliveries {
		_, err := s.js.Publish(s.t.Context(), prefix+q.Endpoint, append(d.Header(), d.Event.Bytes...))
		check(s.t, err)
		if i%111 == 0 {
			_, err := s.js.Publish(s.t.Context(), prefix+"_", nil)
			check(s.t, err)
		}
	}
}

// recordRoutes records that events went to endpoints.
func (s *store) recordRoutes(events []*model.Event, endpoints ...rig.Endpoint) {
	var ids []string
	for _, ep := range endpoints {
		ids = append(ids, ep.ID)
	}
	var routes []model.Route
	for _, ev := range events {
		routes = append(routes, model.Route{
			Seq: ev.Seq, At: ev.At, Tenant: ev.Tenant, WebhookID: ev.WebhookID, ID: ev.ID, Source: ev.Source, Type: ev.Type, Endpoints: ids,
		})
	}
	check(s.t, s.Log.RecordRoutes(s.t.Context(), routes))
}

// route queues events for endpoints and records that.
func (s *store) route(events []*model.Event, endpoints ...rig.Endpoint) {
	for _, ep := range endpoints {
		s.enqueue(s.deliveries(ep, events))
	}
	s.recordRoutes(events, endpoints...)
}

// recordOutcomes gives deliveries a final status.
func (s *store) recordOutcomes(deliveries []model.Delivery, status model.Status) {
	var outcomes []model.Outcome
	for _, d := range deliveries {
		outcomes = append(outcomes, d.Outcome(status, "", time.Now()))
	}
	check(s.t, s.Log.RecordOutcomes(s.t.Context(), deliveries[0].Queue.Region, outcomes))
}

// watcher counts the messages of a running serve's queues.
type watcher struct {
	t  *testing.T
	js jetstream.JetStream
}

func natsFlags(addr string) []string {
	return []string{"--nats-listen", addr, "--nats-password", password}
}

// watch connects to a serve that was started with natsFlags. It reconnects after each restart.
func watch(t *testing.T, addr string) watcher {
	conn, err := nats.Connect(addr, nats.UserInfo("outrider", password), nats.RetryOnFailedConnect(true), nats.ReconnectWait(10*time.Millisecond), nats.MaxReconnects(-1))
	check(t, err)
	t.Cleanup(conn.Close)
	js, err := jetstream.New(conn)
	check(t, err)
	return watcher{t, js}
}

// count returns the messages in format 1's queues and in format 2's. ok is false if the server did not answer.
func (w watcher) count() (old, carried int, ok bool) {
	if !w.js.Conn().IsConnected() {
		return 0, 0, false
	}
	ctx, cancel := context.WithTimeout(w.t.Context(), 2*time.Second)
	defer cancel()
	list := w.js.ListStreams(ctx)
	for info := range list.Info() {
		switch {
		case strings.HasPrefix(info.Config.Name, "OUTRIDER_QUEUE_"):
			old += int(info.State.Msgs)
		case strings.HasPrefix(info.Config.Name, "OUTRIDER_QUEUES_"):
			carried += int(info.State.Msgs)
		}
	}
	return old, carried, list.Err() == nil
}
