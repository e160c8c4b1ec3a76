package embedded

import (
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// This file is all that reaches past the server's exported API.
//
// A single server syncs either every write or on a timer, for all its streams. Its file store has
// a third mode, which it uses for replicas and atomic batches: appends wait for a sync that someone
// else asks for, and every other write (compaction, metadata) is still synced at once. No option
// selects that mode, so it is set here through reflection. So is the size of blocks, which the server
// derives from limits that our streams do not have.

// auditedVersion is the server whose filestore.go this file and syncer.go were checked against. With
// any other, the server does its own syncing: slower, and as safe.
const auditedVersion = "2.15.3"

// canSyncStores is false on Windows, where a file that is open for a sync cannot be removed by the server.
const canSyncStores = server.VERSION == auditedVersion && runtime.GOOS != "windows"

// store is one stream's file store.
type store struct {
	server.StreamStore
	mu                      *sync.RWMutex // held while a block is added, moved or appended to
	syncAlways, syncOnFlush *atomic.Bool
	cfg                     *server.FileStoreConfig // guarded by mu
	last                    reflect.Value
}

// field points at a field of the struct that v points at.
func field[T any](v reflect.Value, name string) *T {
	f := v.Elem().FieldByName(name)
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Interface().(*T)
}

// serverStream is the exported part of the server's unexported type.
type serverStream interface{ Store() server.StreamStore }

// streams lists the server's streams by name.
func streams(srv *server.Server) map[string]serverStream {
	account := reflect.ValueOf(srv.GlobalAccount())
	mu := field[sync.RWMutex](account, "mu")
	mu.RLock()
	js := account.Elem().FieldByName("js")
	js = reflect.NewAt(js.Type().Elem(), js.UnsafePointer())
	mu.RUnlock()
	if js.IsNil() {
		return nil
	}
	mu = field[sync.RWMutex](js, "mu")
	mu.RLock()
	defer mu.RUnlock()
	all := map[string]serverStream{}
	for name, s := range js.Elem().FieldByName("streams").Seq2() {
		all[name.String()] = reflect.NewAt(s.Type().Elem(), s.UnsafePointer()).Interface().(serverStream)
	}
	return all
}

// storeOf returns nil for a stream that has no files.
func storeOf(s serverStream) *store {
	files := s.Store()
	if files == nil || files.Type() != server.FileStorage {
		return nil
	}
	v := reflect.ValueOf(files)
	return &store{
		StreamStore: files, mu: field[sync.RWMutex](v, "mu"), last: v.Elem().FieldByName("lmb"),
		cfg:        field[server.FileStoreConfig](v, "fcfg"),
		syncAlways: field[atomic.Bool](v, "syncAlways"), syncOnFlush: field[atomic.Bool](v, "syncOnFlush"),
	}
}

// deferSyncs stops the server from syncing each append. In this order, there is no moment at which
// it would leave its other writes unsynced.
func (s *store) deferSyncs() {
	if !s.syncAlways.Load() {
		return
	}
	s.mu.Lock() // as the server does, when an atomic batch changes the two
	defer s.mu.Unlock()
	s.syncOnFlush.Store(true)
	s.syncAlways.Store(false)
}

// sizeBlocks keeps blocks small while they are few. The server reads a whole block for one message
// or one append, and caches each that it has written: by default, all of the last ten seconds.
// A small one is cheap to read again, so it is let go sooner. The sizes are those of its buffer pools.
func (s *store) sizeBlocks() {
	var state server.StreamState
	s.FastState(&state)
	size, cached := uint64(256<<10), time.Second
	for size < 4<<20 && state.Bytes > 2048*size {
		size, cached = 4*size, 2*cached
	}
	s.mu.Lock()
	s.cfg.BlockSize, s.cfg.CacheExpire = size, cached
	s.mu.Unlock()
}

// lastBlock returns the number of the block that takes appends, or 0 if there is none. Numbers only rise.
func (s *store) lastBlock() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.last.IsNil() {
		return 0
	}
	return s.last.Elem().FieldByName("index").Uint()
}
