package embedded

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/outrider-webhooks/outrider/internal/stream"
)

// syncer syncs streams' appends in the server's place, so that many share one sync and none waits
// behind it. The server goes on syncing a stream by itself until the syncer first does.
type syncer struct {
	srv *server.Server
	log *slog.Logger
	// failed is the first failure. After one, the system may have dropped what was not on disk,
	// and a later sync that succeeds proves nothing.
	failed atomic.Pointer[error]

	mu    sync.Mutex // guards tails
	tails map[string]*tail
}

// tail is the end of one stream, where its messages and the records of their removal are appended.
type tail struct {
	of    serverStream
	store *store
	dir   string

	mu     sync.Mutex // held through a sync; guards the rest
	block  uint64     // the first that may have appends which are not synced
	synced contents
}

// contents changes with every message that is stored or removed, and never changes back.
type contents struct{ last, messages uint64 }

// commit returns once all that the server has confirmed in a stream is on disk.
func (s *syncer) commit(name stream.Name) error {
	s.mu.Lock()
	t := s.tails[string(name)]
	s.mu.Unlock()
	if t == nil {
		t = s.meet()[string(name)]
	}
	if t == nil {
		return fmt.Errorf("sync %s: %w", name, stream.ErrNoStream)
	}
	return s.sync(t)
}

// meet brings tails up to date with the server's streams, and returns a copy.
func (s *syncer) meet() map[string]*tail {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := streams(s.srv)
	maps.DeleteFunc(s.tails, func(name string, t *tail) bool { return all[name] != t.of })
	for name, of := range all {
		if s.tails[name] != nil {
			continue
		}
		if store := storeOf(of); store != nil {
			dir := filepath.Join(s.srv.StoreDir(), server.DEFAULT_GLOBAL_ACCOUNT, "streams", name, "msgs")
			s.tails[name] = &tail{of: of, store: store, dir: dir, block: store.lastBlock()}
		}
	}
	return maps.Clone(s.tails)
}

// run sizes every stream's blocks until stop is closed. If interval is not zero, it also syncs
// every stream that often, and at the end.
func (s *syncer) run(interval time.Duration, stop <-chan struct{}) {
	period := min(cmp.Or(interval, time.Second), time.Second)
	tick := time.NewTicker(period)
	defer tick.Stop()
	for n, stopping := 0, false; ; n++ {
		due := interval > 0 && (stopping || n%int(interval/period) == 0)
		for _, t := range s.meet() {
			t.store.sizeBlocks()
			if interval > 0 {
				t.store.deferSyncs()
			}
			if !due {
				continue
			}
			if err := s.sync(t); err != nil {
				s.log.Warn("cannot sync a stream", "error", err)
			}
		}
		if stopping {
			return
		}
		select {
		case <-tick.C:
		case <-stop:
			stopping = true
		}
	}
}

func (s *syncer) sync(t *tail) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := s.err(); err != nil {
		return err
	}
	t.store.deferSyncs() // each time, since the end of an atomic batch can undo it
	var state server.StreamState
	t.store.FastState(&state)
	now := contents{state.LastSeq, state.Msgs}
	if now == t.synced { // by the caller that this one waited for
		return nil
	}
	last := t.store.lastBlock()
	if last == 0 {
		return errors.New("the stream is closed")
	}
	for block := t.block; block <= last; block++ {
		f, err := t.open(block)
		if err != nil {
			return err
		}
		if f == nil {
			continue
		}
		err = f.Sync()
		_ = f.Close() // nothing was written through it
		if err != nil {
			s.failed.CompareAndSwap(nil, new(fmt.Errorf("the disk failed a sync; see to it and start again: %w", err)))
			return s.err()
		}
	}
	t.block, t.synced = last, now
	return nil
}

// open returns nil for a block that is gone, since it held nothing that still counts. If the block
// is replaced after this, the server syncs the replacement.
func (t *tail) open(block uint64) (*os.File, error) {
	t.store.mu.RLock()
	f, err := os.Open(filepath.Join(t.dir, strconv.FormatUint(block, 10)+".blk"))
	t.store.mu.RUnlock()
	if errors.Is(err, fs.ErrNotExist) && block < t.store.lastBlock() {
		return nil, nil
	}
	return f, err
}

func (s *syncer) err() error {
	if err := s.failed.Load(); err != nil {
		return *err
	}
	return nil
}
