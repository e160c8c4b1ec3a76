package broker

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Upgrade carries the queues of format 1 over. That format had one work-queue stream for each
// shard of a region, with a subject for each endpoint. A delivery's bytes are the same in both.
type Upgrade site

const (
	oldQueuePrefix = "OUTRIDER_QUEUE_"
	// paddingEndpoint ends the subject of the empty messages with which format 1 padded its streams.
	paddingEndpoint = "_"
)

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

// Count returns the number of deliveries in an old stream.
func (u Upgrade) Count(ctx context.Context, o OldQueue) (uint64, error) {
	counts, err := u.conn.Stream(o.Stream()).Counts(ctx, regionSubject(o.Region, "queue.>"))
	var total uint64
	for subject, n := range counts {
		if stream.LastToken(subject) != paddingEndpoint {
			total += n
		}
	}
	return total, err
}

// Unfinished describes the work that the last router of format 1 may have done in part, and that
// the next router does again. That router relied on the old streams to drop the second copies.
type Unfinished struct {
	// FirstUnrouted and LastUnrouted bound the stored events whose routes are not recorded.
	FirstUnrouted, LastUnrouted uint64
	// Moves has the endpoints that are moving into the region, with what identifies each move to
	// Queues.MoveQueue.
	Moves map[string]uint64
}

// Carry moves an old stream's deliveries to their endpoints' own queues, in order, and deletes
// the stream. It returns how many it moved. Nothing else may be using the old stream.
//
// Each atomic batch ends with a mark of how far the copy has come, so Carry can be cut off at any
// point and called again.
func (u Upgrade) Carry(ctx context.Context, o OldQueue, unfinished Unfinished) (int, error) {
	c := &carrier{
		old: o, unfinished: unfinished, ids: map[string]bool{},
		from:  u.conn.Stream(o.Stream()),
		to:    u.accounts.region(o.Region).Stream(queuesStream(o.Region, o.Shard)),
		marks: upgradeSubject(o.Region, o.Shard, strconv.Itoa(o.Shard)),
	}
	span, err := c.from.Span(ctx)
	if err != nil && !errors.Is(err, stream.ErrNoStream) {
		return 0, err
	}
	if span.Messages > 0 {
		direct := u.conn.Defaults(o.Stream())
		direct.AllowDirect = true
		direct.Replicas = 1 // Ensure never lowers the replicas
		if err := u.conn.Ensure(ctx, direct, false); err != nil {
			return 0, err
		}
		if err := c.copyThrough(ctx, span.Last); err != nil {
			return c.carried, err
		}
	}
	if err := c.from.Delete(ctx); err != nil {
		return c.carried, err
	}
	return c.carried, c.to.Purge(ctx, c.marks, 0)
}

// carrier is one call of Carry.
type carrier struct {
	old        OldQueue
	unfinished Unfinished
	from, to   stream.Stream
	marks      string // the subject of the marks
	markSeq    uint64 // where the last mark is stored
	// ids has the message ids that have been used. The server refuses a batch that repeats one.
	ids     map[string]bool
	carried int
}

func (c *carrier) copyThrough(ctx context.Context, last uint64) error {
	next, err := c.resume(ctx)
	if err != nil {
		return err
	}
	return c.from.ScanThrough(ctx, regionSubject(c.old.Region, "queue.>"), next, last, func(msgs []stream.Message) error {
		msgs = slices.DeleteFunc(msgs, func(m stream.Message) bool { return stream.LastToken(m.Subject) == paddingEndpoint })
		for batch := range slices.Chunk(msgs, MaxMove) {
			if err := c.copyBatch(ctx, batch); err != nil {
				return err
			}
		}
		return nil
	})
}

// resume reads the last mark, and returns the sequence at which the copy goes on.
func (c *carrier) resume(ctx context.Context) (uint64, error) {
	stored, err := c.to.Last(ctx, c.marks)
	if errors.Is(err, stream.ErrNotFound) {
		return 1, nil
	}
	if err != nil {
		return 0, err
	}
	c.markSeq = stored.Seq
	mark, err := model.Unmarshal[model.Mark](stored.Data)
	if err != nil {
		return 0, err
	}
	// A mark that the stream does not hold is of an earlier stream of the same name.
	held, err := c.from.Holds(ctx, mark)
	if err != nil || !held {
		return 1, err
	}
	return mark.Seq + 1, nil
}

func (c *carrier) copyBatch(ctx context.Context, batch []stream.Message) error {
	var out []stream.Outgoing
	for _, m := range batch {
		if copied, ok := c.convert(m); ok {
			out = append(out, copied)
		}
	}
	if len(out) == 0 {
		return nil
	}
	end := batch[len(batch)-1]
	mark, err := model.Marshal(end.Mark())
	if err != nil {
		return err
	}
	c.markSeq, err = c.to.AppendAtomic(ctx, append(out, stream.Outgoing{Subject: c.marks, Body: mark, After: new(c.markSeq)})...)
	if err != nil {
		return err
	}
	c.carried += len(out)
	// The disk then needs little more space than it had. The marked delivery stays.
	return c.from.Purge(ctx, "", end.Seq)
}

// convert returns a delivery's message for its own queue, or false if it is to be left out.
//
// A delivery of an event that will be routed again is left out. One that a replay or a move may
// write again gets the id which that write will have, so the stream drops the second copy if it
// comes within queueDedupe.
func (c *carrier) convert(m stream.Message) (stream.Outgoing, bool) {
	q := model.Queue{Region: c.old.Region, Shard: c.old.Shard, Endpoint: stream.LastToken(m.Subject)}
	out := stream.Outgoing{Subject: queueSubject(q), Body: m.Data}
	d, err := model.DecodeDelivery(q, m.Data)
	if err != nil { // one damaged record must not stop the whole region's upgrade
		return out, true
	}
	if d.Round == 0 && c.unfinished.FirstUnrouted <= d.Event.Seq && d.Event.Seq <= c.unfinished.LastUnrouted {
		return out, false
	}
	move := c.unfinished.Moves[q.Endpoint]
	if d.Round == 0 && move == 0 {
		return out, true
	}
	out.ID = dedupeID(&d, move)
	repeat := c.ids[out.ID]
	c.ids[out.ID] = true
	return out, !repeat
}

var errReachedEnd = errors.New("reached the end of the log")

// FinishedFrom returns the ids of the deliveries that have a final result, among those of the event
// with sequence first and of later ones. Format 1's dispatchers did not wait for an event's route
// to be recorded.
func (u Upgrade) FinishedFrom(ctx context.Context, first uint64) (map[string]bool, error) {
	finished := map[string]bool{}
	attempts := u.conn.Stream(AttemptsStream)
	var start stream.Message
	event, err := u.conn.Stream(EventsStream).Next(ctx, acceptedSubject, first)
	if err == nil {
		// The two streams' leaders may have different clocks.
		start, err = attempts.Since(ctx, event.Time.Add(-5*time.Second))
	}
	if errors.Is(err, stream.ErrNotFound) {
		return finished, nil
	}
	if err != nil {
		return nil, err
	}
	span, err := attempts.Span(ctx)
	if err != nil {
		return nil, err
	}
	err = Log{u.conn}.FollowOutcomes(ctx, start.Seq, func(pages []model.Page[model.Outcome]) error {
		for _, page := range pages {
			for _, o := range page.Records {
				if o.Seq >= first && o.Round == 0 && (o.Status == model.StatusDelivered || o.Status == model.StatusDead) {
					finished[model.DeliveryID(o.Seq, o.Endpoint)] = true
				}
			}
			if page.Seq >= span.Last {
				return errReachedEnd
			}
		}
		return nil
	})
	if !errors.Is(err, errReachedEnd) {
		return nil, err
	}
	return finished, nil
}
