package backup_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/backup"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func TestRestoreBringsBackEveryKindOfRecord(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	s := newSource(t)
	dir, manifest := s.take(t)
	accept(t, s.Broker, "after the backup")
	b := emptyServer(t)
	check(t, backup.Restore(ctx, b, dir, manifest, quiet))

	same := func(what string, got, want *model.Event) {
		t.Helper()
		if got.Seq != want.Seq || !bytes.Equal(got.Bytes, want.Bytes) {
			t.Errorf("%s is %d %s, want %d %s", what, got.Seq, got.Bytes, want.Seq, want.Bytes)
		}
	}
	for _, want := range s.events {
		got, err := b.Events.Get(ctx, want.Seq)
		check(t, err)
		same("an event", got, want)
	}

	letter, err := b.Dead.Get(ctx, s.endpoint.Queue(), s.events[0].Seq)
	check(t, err)
	same("the dead letter", letter.Event, s.events[0])

	queued, err := b.Queues.QueuedFrom(ctx, s.endpoint.Queue(), 1, 10)
	check(t, err)
	if len(queued) != 2 {
		t.Fatalf("%d deliveries are queued, want 2", len(queued))
	}
	same("the first delivery", queued[0].Event, s.events[1])
	same("the second delivery", queued[1].Event, s.events[2])

	routed, err := b.Log.LastRouted(ctx)
	check(t, err)
	if routed != s.events[2].Seq {
		t.Errorf("the router would go on after event %d, want %d", routed, s.events[2].Seq)
	}

	reg := openRegistry(t, b)
	endpoint, ok := reg.Endpoint(s.endpoint.ID)
	if !ok {
		t.Fatal("the endpoint is missing")
	}
	secrets, err := reg.Secrets(endpoint)
	check(t, err)
	if secrets.URL != endpointURL {
		t.Errorf("the endpoint's URL is %q", secrets.URL)
	}

	if next := accept(t, b, "after the restore"); next.Seq != s.events[3].Seq+1 {
		t.Errorf("the next event has sequence %d, want %d", next.Seq, s.events[3].Seq+1)
	}
}

func TestTakeRefusesAServerWithNoStreams(t *testing.T) {
	t.Parallel()
	_, err := backup.Take(t.Context(), emptyServer(t), t.TempDir(), quiet)
	wantError(t, err, "nothing to back up")
}

func TestNeitherTakeNorRestoreOverwrites(t *testing.T) {
	t.Parallel()
	s := newSource(t)
	dir, manifest := s.take(t)
	later := accept(t, s.Broker, "after the backup")

	_, err := backup.Take(t.Context(), s.Broker, dir, quiet)
	wantError(t, err, "not empty")
	_, err = backup.Check(dir)
	check(t, err)

	wantError(t, backup.Restore(t.Context(), s.Broker, dir, manifest, quiet), "overwrites nothing")
	_, err = s.Events.Get(t.Context(), later.Seq)
	check(t, err)
}

func TestCheckFindsDamage(t *testing.T) {
	t.Parallel()
	whole, _ := newSource(t).take(t)
	snapshot := filepath.Base(lastSnapshot(t, whole))
	truncate := func(path string) error { return os.Truncate(path, 10) }
	for _, c := range []struct {
		name, file string
		damage     func(path string) error
		want       string
	}{
		{"no manifest", "manifest.json", os.Remove, "no finished backup"},
		{"a truncated manifest", "manifest.json", truncate, "manifest.json"},
		{"a missing snapshot", snapshot, os.Remove, "damaged"},
		{"a truncated snapshot", snapshot, truncate, snapshot + " does not match its checksum"},
	} {
		t.Run(c.name, func(t *testing.T) {
			dir := t.TempDir()
			check(t, os.CopyFS(dir, os.DirFS(whole)))
			check(t, c.damage(filepath.Join(dir, c.file)))
			_, err := backup.Check(dir)
			wantError(t, err, c.want)
		})
	}
}

func TestFailedRestoreLeavesTheServerEmpty(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	dir, manifest := newSource(t).take(t)
	b := emptyServer(t)
	snapshot := lastSnapshot(t, dir)
	check(t, os.Rename(snapshot, snapshot+".away"))

	wantError(t, backup.Restore(ctx, b, dir, manifest, quiet), filepath.Base(snapshot))
	streams, err := b.Streams(ctx)
	check(t, err)
	if len(streams) > 0 {
		t.Fatalf("the failed restore left %q", streams)
	}

	check(t, os.Rename(snapshot+".away", snapshot))
	check(t, backup.Restore(ctx, b, dir, manifest, quiet))
}
