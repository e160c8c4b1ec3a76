package embedded

import (
	"log/slog"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestTheServerIsTheOneThatWasAudited(t *testing.T) {
	if server.VERSION != auditedVersion {
		t.Errorf("check stores.go and syncer.go against the filestore.go of nats-server %s, then set auditedVersion", server.VERSION)
	}
}

func start(t *testing.T, cfg Config) (*Server, *broker.Broker) {
	if !canSyncStores {
		t.Skip("the server does its own syncing here")
	}
	cfg.Dir, cfg.Log = t.TempDir(), slog.New(slog.DiscardHandler)
	s, err := Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Stop)
	b, err := broker.Connect(s.ClientConfig("test"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	if err := b.EnsureHub(t.Context(), broker.Retention{}); err != nil {
		t.Fatal(err)
	}
	return s, b
}

func TestAServerThatOthersCanReachSyncsEveryWriteItself(t *testing.T) {
	s, b := start(t, Config{Listen: "127.0.0.1:0"})
	if err := b.Events.Prune(t.Context(), 2); err != nil {
		t.Fatal(err)
	}
	if !storeOf(streams(s.srv)[string(broker.EventsStream)]).syncAlways.Load() {
		t.Error("a client in another process would be told that an event is stored before it is synced")
	}
}

func TestEachStreamIsSyncedAtTheInterval(t *testing.T) {
	s, b := start(t, Config{SyncEvery: 10 * time.Millisecond})
	for seq := uint64(1); seq <= 3; seq++ {
		if err := b.Log.RecordRoutes(t.Context(), []model.Route{{Seq: seq}}); err != nil {
			t.Fatal(err)
		}
		testenv.Eventually(t, "the page to be synced", func() bool {
			routes := s.syncer.meet()[string(broker.RoutesStream)]
			if routes == nil {
				return false
			}
			routes.mu.Lock()
			defer routes.mu.Unlock()
			return routes.synced.last == seq
		})
	}
}
