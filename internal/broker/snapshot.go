package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	snapshotChunk = 128 << 10
	// snapshotWindow is how many chunks the server sends ahead of their acknowledgements.
	snapshotWindow = 64
	// restoreTimeout allows for the server to finish a large stream after its last chunk.
	restoreTimeout = 5 * time.Minute
)

// Shape is what a stream needs, beside its messages, to be restored.
type Shape struct {
	Config jetstream.StreamConfig `json:"config"`
	State  jetstream.StreamState  `json:"state"`
}

type snapshotRequest struct {
	Deliver     string `json:"deliver_subject"`
	NoConsumers bool   `json:"no_consumers"`
	Chunk       int    `json:"chunk_size"`
	Window      int    `json:"window_size"`
}

type snapshotReply struct {
	Shape
	Deliver string              `json:"deliver_subject"`
	Error   *jetstream.APIError `json:"error"`
}

func (b *Broker) askSnapshot(ctx context.Context, subject string, body []byte, timeout time.Duration) (snapshotReply, error) {
	var reply snapshotReply
	// In a cluster, the subject that takes a restore's chunks is named before every server knows the way to it.
	m, err := untilAnswered(ctx, func() (*nats.Msg, error) {
		return b.request(ctx, &nats.Msg{Subject: subject, Data: body}, timeout)
	})
	if err == nil && len(m.Data) > 0 {
		err = json.Unmarshal(m.Data, &reply)
	}
	if err == nil && reply.Error != nil {
		err = reply.Error
	}
	return reply, err
}

// IsQueue reports whether the stream holds a shard's queues.
func (s Stream) IsQueue() bool { return strings.HasPrefix(string(s), queuePrefix) }

// IsTable reports whether the stream holds a Table.
func (s Stream) IsTable() bool {
	return s == registryStream || s == hubStream || strings.HasPrefix(string(s), statePrefix)
}

// Shape describes a stream as if it were empty.
func (b *Broker) Shape(ctx context.Context, s Stream) (Shape, error) {
	reply, err := b.askSnapshot(ctx, b.api+"STREAM.INFO."+string(s), nil, requestTimeout)
	return Shape{Config: reply.Config}, err
}

// Snapshot writes a stream's messages to w, in the server's own format. It leaves out what is
// stored after it starts, and may leave out what is removed before it ends.
func (b *Broker) Snapshot(ctx context.Context, s Stream, w io.Writer) (Shape, error) {
	x := b.begin(2*snapshotWindow, 6*requestTimeout)
	defer x.end()
	// The server waits two seconds for a subscription to exactly this subject; a wildcard does not count.
	deliver := b.conn().NewInbox()
	stop, err := b.subscribe(deliver, func(m *nats.Msg) {
		select {
		case x.answers <- m:
		default: // the gap shows in the next part's number
		}
	})
	if err != nil {
		return Shape{}, err
	}
	defer stop()
	body, err := json.Marshal(snapshotRequest{Deliver: deliver, NoConsumers: true, Chunk: snapshotChunk, Window: snapshotWindow * snapshotChunk})
	if err != nil {
		return Shape{}, err
	}
	reply, err := b.askSnapshot(ctx, b.api+"STREAM.SNAPSHOT."+string(s), body, 2*requestTimeout)
	if err != nil {
		return Shape{}, err
	}
	for n := 1; ; n++ {
		m, err := x.next(ctx)
		switch {
		case err != nil:
			return Shape{}, err
		case len(m.Data) == 0 && (status(m) == "" || status(m) == "204"):
			return reply.Shape, nil
		case len(m.Data) == 0:
			return Shape{}, fmt.Errorf("the server gave up with %s %s", status(m), m.Header.Get("Description"))
		case m.Reply != "" && lastToken(m.Reply) != strconv.Itoa(n):
			return Shape{}, errors.New("a part was lost on its way from the server")
		}
		if _, err := w.Write(m.Data); err != nil {
			return Shape{}, err
		}
		if m.Reply != "" { // the last chunk needs no acknowledgement
			if err := b.send(&nats.Msg{Subject: m.Reply}); err != nil {
				return Shape{}, err
			}
		}
	}
}

// Restore creates a stream, with this connection's replicas, from what Snapshot wrote. If r is
// nil the stream is empty.
func (b *Broker) Restore(ctx context.Context, shape Shape, r io.Reader) error {
	if format, _ := strconv.Atoi(shape.Config.Metadata[formatKey]); format > streamFormat {
		return model.ErrNewerFormat
	}
	shape.Config.Replicas, shape.Config.Placement = b.cfg.Replicas, nil
	if r == nil {
		return b.ensure(ctx, shape.Config, false)
	}
	body, err := json.Marshal(shape)
	if err != nil {
		return err
	}
	target, err := b.askSnapshot(ctx, b.api+"STREAM.RESTORE."+shape.Config.Name, body, 6*requestTimeout)
	if err != nil {
		return err
	}
	chunk := make([]byte, snapshotChunk)
	for {
		n, err := io.ReadFull(r, chunk)
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return err
		}
		// An empty chunk ends it.
		if _, err := b.askSnapshot(ctx, target.Deliver, chunk[:n], restoreTimeout); err != nil || n == 0 {
			return err
		}
	}
}

// Replicated returns nil once every replica of a stream has caught up with its leader.
func (b *Broker) Replicated(ctx context.Context, s Stream) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	stream, err := b.jetStream().Stream(ctx, string(s))
	if err != nil {
		return err
	}
	info := stream.CachedInfo()
	if info.Config.Replicas <= 1 {
		return nil
	}
	current := 0
	if info.Cluster != nil && info.Cluster.Leader != "" {
		current++
		for _, peer := range info.Cluster.Replicas {
			if peer.Current {
				current++
			}
		}
	}
	if current < info.Config.Replicas {
		return fmt.Errorf("%d of the %d replicas of %s are current", current, info.Config.Replicas, s)
	}
	return nil
}

// ForgetOwners clears a restored stream of the leases of processes that are gone.
func (b *Broker) ForgetOwners(ctx context.Context, s Stream) error {
	t := b.hubTable()
	if region, ok := strings.CutPrefix(string(s), statePrefix); ok {
		t = b.stateTable(region)
	}
	if t.stream != s {
		return nil
	}
	return b.purge(ctx, s, t.prefix+rosterKey, 0)
}

// DeleteStream removes a stream with all that it holds. It is no error if there is none.
func (b *Broker) DeleteStream(ctx context.Context, s Stream) error {
	if _, err := b.askRaw(ctx, "STREAM.DELETE."+string(s), nil); !errors.Is(err, ErrNoStream) {
		return err
	}
	return nil
}
