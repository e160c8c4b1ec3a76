package broker

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Upgrade carries the queues of format 1 over. That format had one work-queue stream for each
// shard of a region, with a subject for each endpoint. A delivery's bytes are the same in both.
type Upgrade struct{ conn *stream.Conn }

const oldQueuePrefix = "OUTRIDER_QUEUE_"

// OldQueue is one stream of format 1's queues.
type OldQueue struct {
	Region string
	Shard  int
}

// Stream is the stream's name.
func (o OldQueue) Stream() stream.Name {
	return stream.Name(oldQueuePrefix + o.Region + "_" + strconv.Itoa(o.Shard))
}

// upgradeSubject takes the mark of the last delivery that has been carried over from a shard.
func upgradeSubject(region string, lane int, shard string) string {
	return regionSubject(region, "upgraded."+strconv.Itoa(lane%QueueStreams)+"."+shard)
}

// OldQueues lists the streams of a region that are still to be carried over.
func (u Upgrade) OldQueues(ctx context.Context, region string) ([]OldQueue, error) {
	names, err := u.conn.Names(ctx, regionSubject(region, "queue.>"))
	var old []OldQueue
	for shard := range model.Shards {
		if o := (OldQueue{region, shard}); slices.Contains(names, o.Stream()) {
			old = append(old, o)
		}
	}
	return old, err
}

// Carry moves an old stream's deliveries to their endpoints' own queues, in order, and deletes
// the stream. It returns how many it moved. Nothing else may be using the old stream.
//
// Each atomic batch ends with a mark of how far the copy has come, so Carry can be cut off at any
// point and called again.
func (u Upgrade) Carry(ctx context.Context, o OldQueue) (int, error) {
	from := u.conn.Stream(o.Stream())
	to := u.conn.Stream(queuesStream(o.Region, o.Shard))
	marks := upgradeSubject(o.Region, o.Shard, strconv.Itoa(o.Shard))
	span, err := from.Span(ctx)
	if errors.Is(err, stream.ErrNoStream) {
		return 0, to.Purge(ctx, marks, 0)
	}
	if err != nil {
		return 0, err
	}
	carried := 0
	if span.Messages > 0 {
		if carried, err = u.copy(ctx, o, to, marks, span.Last); err != nil {
			return carried, err
		}
	}
	if err := from.Delete(ctx); err != nil {
		return carried, err
	}
	return carried, to.Purge(ctx, marks, 0)
}

func (u Upgrade) copy(ctx context.Context, o OldQueue, to stream.Stream, marks string, last uint64) (carried int, err error) {
	from := u.conn.Stream(o.Stream())
	direct := u.conn.Defaults(o.Stream())
	direct.AllowDirect, direct.Replicas = true, 1 // Ensure never lowers the replicas
	if err := u.conn.Ensure(ctx, direct, false); err != nil {
		return 0, err
	}
	var done model.Mark
	stored, err := to.Last(ctx, marks)
	if err == nil {
		done, err = model.Unmarshal[model.Mark](stored.Data)
	}
	if err != nil && !errors.Is(err, stream.ErrNotFound) {
		return 0, err
	}
	// A mark that the stream does not hold is of an earlier stream of the same name.
	held, err := from.Holds(ctx, model.Mark{Seq: max(done.Seq, 1), At: done.At})
	if err != nil {
		return 0, err
	}
	next := uint64(1)
	if held {
		next = done.Seq + 1
	}
	markSeq := stored.Seq
	err = from.ScanThrough(ctx, regionSubject(o.Region, "queue.>"), next, last, func(msgs []stream.Message) error {
		for batch := range slices.Chunk(msgs, MaxMove) {
			var out []stream.Outgoing
			for _, m := range batch {
				if len(m.Data) > 0 { // format 1 padded its streams with empty messages
					q := model.Queue{Region: o.Region, Shard: o.Shard, Endpoint: stream.LastToken(m.Subject)}
					out = append(out, stream.Outgoing{Subject: queueSubject(q), Body: m.Data})
				}
			}
			if len(out) == 0 {
				continue
			}
			// The mark names a delivery, since padding expires by itself.
			end := batch[len(batch)-1]
			for i := len(batch) - 1; len(end.Data) == 0; i-- {
				end = batch[i]
			}
			mark, err := model.Marshal(end.Mark())
			if err != nil {
				return err
			}
			markSeq, err = to.AppendAtomic(ctx, append(out, stream.Outgoing{Subject: marks, Body: mark, After: new(markSeq)})...)
			if err != nil {
				return err
			}
			carried += len(out)
			// The disk then needs little more space than it had. The marked delivery stays.
			if err := from.Purge(ctx, "", end.Seq); err != nil {
				return err
			}
		}
		return nil
	})
	return carried, err
}
