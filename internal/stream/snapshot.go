package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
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

func (c *Conn) askSnapshot(ctx context.Context, subject string, body []byte, timeout time.Duration) (snapshotReply, error) {
	var reply snapshotReply
	// In a cluster, the subject that takes a restore's chunks is named before every server knows the way to it.
	m, err := untilAnswered(ctx, func() (*nats.Msg, error) {
		return c.request(ctx, &nats.Msg{Subject: subject, Data: body}, timeout)
	})
	if err == nil && len(m.Data) > 0 {
		err = json.Unmarshal(m.Data, &reply)
	}
	if err == nil && reply.Error != nil {
		err = reply.Error
	}
	return reply, err
}

// Shape describes a stream as if it were empty.
func (s Stream) Shape(ctx context.Context) (Shape, error) {
	s, err := s.bound()
	if err != nil {
		return Shape{}, err
	}
	reply, err := s.c.askSnapshot(ctx, s.c.api+"STREAM.INFO."+string(s.name), nil, requestTimeout)
	return Shape{Config: reply.Config}, err
}

// Snapshot writes a stream's messages to w, in the server's own format. It leaves out what is
// stored after it starts, and may leave out what is removed before it ends.
func (s Stream) Snapshot(ctx context.Context, w io.Writer) (Shape, error) {
	s, err := s.bound()
	if err != nil {
		return Shape{}, err
	}
	x := s.c.begin(2*snapshotWindow, 6*requestTimeout)
	defer x.end()
	// The server waits two seconds for a subscription to exactly this subject; a wildcard does not count.
	deliver := s.c.conn().NewInbox()
	stop, err := s.c.keep(&subscription{subject: deliver, handle: func(m *nats.Msg) {
		select {
		case x.answers <- m:
		default: // the gap shows in the next part's number
		}
	}})
	if err != nil {
		return Shape{}, err
	}
	defer stop()
	body, err := json.Marshal(snapshotRequest{Deliver: deliver, NoConsumers: true, Chunk: snapshotChunk, Window: snapshotWindow * snapshotChunk})
	if err != nil {
		return Shape{}, err
	}
	reply, err := s.c.askSnapshot(ctx, s.c.api+"STREAM.SNAPSHOT."+string(s.name), body, 2*requestTimeout)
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
		case m.Reply != "" && LastToken(m.Reply) != strconv.Itoa(n):
			return Shape{}, errors.New("a part was lost on its way from the server")
		}
		if _, err := w.Write(m.Data); err != nil {
			return Shape{}, err
		}
		if m.Reply != "" { // the last chunk needs no acknowledgement
			if err := s.c.send(&nats.Msg{Subject: m.Reply}); err != nil {
				return Shape{}, err
			}
		}
	}
}

// Restore creates a stream, with this connection's replicas, from what Snapshot wrote. If r is
// nil the stream is empty.
func (c *Conn) Restore(ctx context.Context, shape Shape, r io.Reader) error {
	return c.RestoreWith(ctx, shape, c.cfg.Replicas, r)
}

// RestoreWith is Restore with a given number of replicas.
func (c *Conn) RestoreWith(ctx context.Context, shape Shape, replicas int, r io.Reader) error {
	if formatOf(shape.Config) > Format {
		return model.ErrNewerFormat
	}
	shape.Config.Replicas, shape.Config.Placement = replicas, nil
	if r == nil {
		return c.Ensure(ctx, shape.Config, false)
	}
	if err := c.fit(ctx, &shape.Config); err != nil {
		return err
	}
	body, err := json.Marshal(shape)
	if err != nil {
		return err
	}
	target, err := c.askSnapshot(ctx, c.api+"STREAM.RESTORE."+shape.Config.Name, body, 6*requestTimeout)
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
		if _, err := c.askSnapshot(ctx, target.Deliver, chunk[:n], restoreTimeout); err != nil || n == 0 {
			return err
		}
	}
}

// Replicated returns nil once every replica of a stream has caught up with its leader.
func (s Stream) Replicated(ctx context.Context) error {
	s, err := s.bound()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	stream, err := s.c.jetStream().Stream(ctx, string(s.name))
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
		return fmt.Errorf("%d of the %d replicas of %s are current", current, info.Config.Replicas, s.name)
	}
	return nil
}

// Delete removes a stream with all that it holds. It is no error if there is none.
func (s Stream) Delete(ctx context.Context) error {
	s, err := s.bound()
	if err != nil {
		return err
	}
	s.c.ensured.Delete(string(s.name))
	if _, err := s.c.askRaw(ctx, "STREAM.DELETE."+string(s.name), nil); !errors.Is(err, ErrNoStream) {
		return err
	}
	return nil
}
