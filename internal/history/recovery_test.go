package history

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func rewrite(path string, change func([]byte)) error {
	data := must(os.ReadFile(path))
	change(data)
	return os.WriteFile(path, data, 0o600)
}

func TestDamagedFilesAreRebuilt(t *testing.T) {
	t.Parallel()
	metas := 2 * os.Getpagesize()
	noise := func(b []byte) { _, _ = rand.NewChaCha8([32]byte{}).Read(b) }
	harms := map[string]func(path string) error{
		"deleted":     os.Remove,
		"emptied":     func(p string) error { return os.Truncate(p, 0) },
		"cut to 100":  func(p string) error { return os.Truncate(p, 100) },
		"cut to meta": func(p string) error { return os.Truncate(p, int64(metas)) },
		"cut short":   func(p string) error { return os.Truncate(p, int64(2*metas)) },
		"all noise":   func(p string) error { return rewrite(p, noise) },
		"data noise":  func(p string) error { return rewrite(p, func(b []byte) { noise(b[metas:]) }) },
		"data zeroed": func(p string) error { return rewrite(p, func(b []byte) { clear(b[metas:]) }) },
		"value changed": func(p string) error {
			return rewrite(p, func(b []byte) {
				copy(b, bytes.ReplaceAll(bytes.ReplaceAll(b, []byte("id-7"), []byte("id-8")), []byte(`"Seq":`), []byte(`"Sep":`)))
			})
		},
	}
	r := newRig(t)
	r.deliver(1, 500, epoch)
	for name, harm := range harms {
		for _, file := range []string{"span", "catalog"} {
			for _, running := range []bool{false, true} {
				t.Logf("%s %s, running: %t", file, name, running)
				r.start()
				r.sync()
				r.eventually("it is ready", func() bool { return r.Ready(t.Context()) == nil })
				before, _ := r.current()
				if !running {
					r.stop()
				}
				path := filepath.Join(r.dir, catalogFile)
				if file == "span" {
					path = r.spanFiles()[0]
				}
				r.ok(harm(path))
				if !running {
					r.start()
				} else if file == "catalog" {
					r.route(routeOf(1, epoch, "acme")) // a repeat, to make it write
				}
				r.sync()
				r.holds(500)
				if after, _ := r.current(); after.ID == before.ID || len(r.spanFiles()) != 1 {
					t.Fatalf("the index was not replaced: %v", r.spanFiles())
				}
			}
		}
	}
}

func TestDirectoryRemovedOrLockDamaged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.deliver(1, 100, epoch)
	r.start()
	r.sync()
	r.ok(os.RemoveAll(r.dir))
	r.holds(100)
	r.stop()
	r.ok(os.WriteFile(filepath.Join(r.dir, lockFile), []byte("junk"), 0o600))
	r.start()
	r.eventually("it is ready", func() bool { return r.Ready(t.Context()) == nil })
	r.holds(100)
}

func TestOtherFormatIsRebuilt(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.deliver(1, 100, epoch)
	r.start()
	r.sync()
	r.stop()
	c := must(r.files.loadCatalog())
	c.Format++
	r.ok(r.files.transact(catalogFile, writing, func(tx *bbolt.Tx) error { return openCatalog(tx, writing).store(c) }))
	r.start()
	r.holds(100)
	if r.rebuilds() != 1 {
		t.Fatalf("%d rebuilds, want 1", r.rebuilds())
	}
}

func TestRecreatedStreamsAreIndexedAfresh(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	nc := must(nats.Connect(r.server.URL()))
	defer nc.Close()
	r.deliver(1, 100, epoch)
	r.start()
	r.sync()
	for _, s := range streamNames {
		r.ok(must(jetstream.New(nc)).DeleteStream(t.Context(), string(s)))
	}
	r.ok(r.b.EnsureHub(t.Context(), broker.Retention{}))
	r.deliver(1, 10, epoch)
	r.deliver(11, 10, epoch)
	r.sync()
	r.holds(20)
}

// An index that is ahead of a stream, or has read another message at its place, was made from
// data that the stream has lost.
func TestStreamThatLostItsEnd(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.deliver(1, 100, epoch)
	for _, lose := range []func(*position){
		func(p *position) { p.Seq++ },
		func(p *position) { p.At = p.At.Add(-time.Second) },
	} {
		r.start()
		r.sync()
		r.stop()
		c := must(r.files.loadCatalog())
		lose(&c.Streams[attempts])
		r.ok(r.files.withCatalog(c, writing, func(t catalogTx) error { return t.store(c) }))
		r.start()
		r.holds(100)
		if r.rebuilds() != 1 {
			t.Fatalf("%d rebuilds, want 1", r.rebuilds())
		}
	}
}

func TestRestartOfNATSNeedsNoRebuild(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.deliver(1, 100, epoch)
	r.start()
	r.sync()
	r.ok(r.b.EnsureHub(t.Context(), broker.Retention{Attempts: 1000 * time.Hour}))
	r.server.Stop()
	r.eventually("it misses NATS", func() bool { return errors.Is(r.Ready(t.Context()), ErrUnavailable) })
	r.holds(100)
	r.server.Restart()
	r.eventually("it is ready", func() bool { return r.Ready(t.Context()) == nil })
	r.deliver(101, 100, epoch)
	r.sync()
	r.holds(200)
	if r.rebuilds() != 0 {
		t.Fatalf("%d rebuilds, want none", r.rebuilds())
	}
}

func TestFullDiskOnlyHoldsIndexingUp(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.maxSize = 512 << 10
	r.deliver(1, 100, epoch)
	r.start()
	r.sync()
	r.deliver(101, 8000, epoch)
	r.eventually("it cannot write", func() bool { return r.Ready(t.Context()) != nil })
	if n := r.delivered(); n < 100 || n == 8100 || r.rebuilds() != 0 {
		t.Fatalf("%d deliveries are listed after %d rebuilds", n, r.rebuilds())
	}
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := r.Sync(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Sync: %v", err)
	}
	r.maxSize = 0
	r.start()
	r.sync()
	r.holds(8100)
	if r.rebuilds() != 0 {
		t.Fatalf("%d rebuilds, want none", r.rebuilds())
	}
}

func TestSecondUserOfADirectoryWaits(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.deliver(1, 10, epoch)
	r.start()
	r.sync()
	second := &rig{t: t, b: r.b, dir: r.dir, stop: func() {}}
	second.start()
	defer second.stop()
	second.eventually("it finds the lock", func() bool {
		err := second.Ready(t.Context())
		return err != nil && strings.Contains(err.Error(), "in use by another process")
	})
	r.stop()
	second.sync()
	second.holds(10)
}

func TestRetention(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const day = 24 * time.Hour
	old := epoch.Add(-20 * day)
	r.deliver(1, 100, old)
	r.deliver(spanEvents, 100, old)
	r.deliver(spanEvents+100, 50, epoch)
	r.record(answered(routeOf(9*spanEvents, epoch, "acme"), "ep_a", model.StatusDead, 400)) // of no event
	r.start()
	if n := r.delivered(); n != 250 || len(r.spanFiles()) != 2 {
		t.Fatalf("%d deliveries in %v", n, r.spanFiles())
	}

	r.ahead.Store(int64(15 * day))
	r.holds(50)
	if _, err := r.eventBySeq(t.Context(), spanEvents); !errors.Is(err, ErrNotFound) {
		t.Fatalf("an expired event: %v", err)
	}
	r.deliver(spanEvents+150, 1, epoch)
	r.sync()
	r.eventually("the old span is gone", func() bool { return len(r.spanFiles()) == 1 })
	r.holds(51)
	c, _ := r.current()
	r.ok(r.files.readSpan(c, c.Spans[0], func(s *spanTx) {
		if s.details.get(blockKey(0)) != nil || s.details.get(blockKey(1)) == nil {
			t.Error("only the first block should have been deleted")
		}
	}))

	r.ahead.Store(int64(40 * day))
	r.start()
	r.eventually("all is gone", func() bool { return len(r.spanFiles()) == 0 })
	r.stop()
	r.ok(r.files.withCatalog(must(r.files.loadCatalog()), reading, func(tx catalogTx) error {
		if k, _ := tx.early.Cursor().First(); k != nil {
			t.Error("the outcome of no event is still kept")
		}
		return nil
	}))
}
