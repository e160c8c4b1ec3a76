package backup_test

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/backup"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream/embedded"
)

var (
	quiet  = slog.New(slog.DiscardHandler)
	master = registry.Keyring{registry.NewSealKey()}
)

const endpointURL = "https://example.com/hook?key=secret"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("error = %v, want one that says %q", err, part)
	}
}

// emptyServer connects to a new server that has no streams.
func emptyServer(t *testing.T) *broker.Broker {
	t.Helper()
	server, err := embedded.Start(embedded.Config{Dir: t.TempDir(), Log: quiet})
	check(t, err)
	t.Cleanup(server.Stop)
	b, err := broker.Connect(server.ClientConfig("test"))
	check(t, err)
	t.Cleanup(b.Close)
	return b
}

func openRegistry(t *testing.T, b *broker.Broker) *registry.Registry {
	t.Helper()
	reg, err := registry.New(b, registry.Config{Master: master, Log: quiet})
	check(t, err)
	stopped := make(chan error)
	go func() { stopped <- reg.Run(t.Context()) }()
	t.Cleanup(func() { check(t, <-stopped) })
	check(t, reg.Sync(t.Context()))
	return reg
}

func accept(t *testing.T, b *broker.Broker, id string) broker.Accepted {
	t.Helper()
	event, err := envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0", "id":%q,"source":"/shop","type":"order.paid","data":1.10}`, id))
	check(t, err)
	accepted, err := b.Events.AcceptOne(t.Context(), broker.Incoming{Tenant: "acme", Event: event})
	check(t, err)
	return accepted
}

// source is a server to back up. Of its four events, the first is a dead letter, the next two are
// queued, and the last is not routed yet.
type source struct {
	*broker.Broker
	endpoint *model.Endpoint
	events   []*model.Event
}

func newSource(t *testing.T) source {
	t.Helper()
	ctx := t.Context()
	s := source{Broker: brokertest.Start(t).Connect()}
	var err error
	s.endpoint, err = openRegistry(t, s.Broker).Create(ctx, model.NewEndpoint("acme"), model.Secrets{URL: endpointURL})
	check(t, err)

	var deliveries []model.Delivery
	var routes []model.Route
	for i := range 4 {
		event, err := s.Events.Get(ctx, accept(t, s.Broker, fmt.Sprint("e", i)).Seq)
		check(t, err)
		s.events = append(s.events, event)
		deliveries = append(deliveries, model.Delivery{Queue: s.endpoint.Queue(), Event: event})
		routes = append(routes, model.Route{Seq: event.Seq, At: event.At, Tenant: event.Tenant, ID: event.ID, Endpoints: []string{s.endpoint.ID}})
	}
	check(t, s.Dead.Add(ctx, deliveries[:1]))
	_, err = s.Queues.Enqueue(ctx, deliveries[1:3])
	check(t, err)
	check(t, s.Log.RecordRoutes(ctx, routes[:3]))
	return s
}

// take backs the source up to a new directory, and returns that with its checked manifest.
func (s source) take(t *testing.T) (string, backup.Manifest) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "backup")
	_, err := backup.Take(t.Context(), s.Broker, dir, quiet)
	check(t, err)
	manifest, err := backup.Check(dir)
	check(t, err)
	return dir, manifest
}

// lastSnapshot returns the path of the file that a restore reads last, or near the end.
func lastSnapshot(t *testing.T, dir string) string {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(dir, "*.snapshot"))
	check(t, err)
	if len(files) < 2 {
		t.Fatalf("the backup has the snapshots %q", files)
	}
	return files[len(files)-1]
}
