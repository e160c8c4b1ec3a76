package broker

import (
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// A server replaces a stream's last file each time that its last message is removed, which in a
// queue that keeps up is at every delivery. If the stream holds an older message, the old file even
// stays for minutes. So a shard that is in use gets ballast: empty messages for no endpoint, which
// the server removes by age.
const (
	ballastEndpoint = "_"
	ballastTTL      = "2s"
	ballastEvery    = time.Second
	// ballastBytes is a small part of a file, so that a new file soon has ballast too.
	ballastBytes = 16 << 10
)

// ballast knows when each shard needs more.
type ballast struct {
	mu     sync.Mutex // guards shards
	shards map[stream.Name]shardUse
}

type shardUse struct {
	written, laid time.Time
	bytes         int // since laid
}

// due reports whether ballast should follow a write of some bytes.
func (b *ballast) due(s stream.Name, bytes int, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.shards == nil {
		b.shards = map[stream.Name]shardUse{}
	}
	u := b.shards[s]
	inUse := now.Sub(u.written) < ballastEvery
	u.written, u.bytes = now, u.bytes+bytes
	due := inUse && (now.Sub(u.laid) >= ballastEvery || u.bytes >= ballastBytes)
	if due {
		u.laid, u.bytes = now, 0
	}
	b.shards[s] = u
	return due
}

// withBallast adds ballast to a write to a shard, if it is due. Replicas would have to agree on
// each removal, so they get none.
func (qs *Queues) withBallast(shard model.Queue, msgs []stream.Outgoing) []stream.Outgoing {
	bytes := 0
	for _, m := range msgs {
		bytes += len(m.Head) + len(m.Body)
	}
	if qs.conn.Replicas() > 1 || !qs.ballast.due(StreamOf(shard), bytes, time.Now()) {
		return msgs
	}
	shard.Endpoint = ballastEndpoint
	return append(msgs, stream.Outgoing{Subject: queueSubject(shard), TTL: ballastTTL})
}
