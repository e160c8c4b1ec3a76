package broker

import (
	"context"
	"fmt"
	"sync"
)

// intake gathers the events of concurrent callers, so that they share one sync.
type intake struct {
	mu      sync.Mutex // guards the rest
	next    *intakeGroup
	writing bool
}

type intakeGroup struct {
	msgs []outgoing
	done chan struct{} // closed once acks or errs is set for each message
	acks []pubAck
	errs []error
}

// AcceptOne stores one event whose order against concurrent calls does not matter.
func (b *Broker) AcceptOne(ctx context.Context, in Incoming) (Accepted, error) {
	if err := b.room(); err != nil {
		return Accepted{}, err
	}
	if err := b.Fits(in.Event); err != nil {
		return Accepted{}, err
	}
	m := in.outgoing()
	var (
		ack pubAck
		err error
	)
	if b.cfg.SyncedWrites {
		ack, err = b.joinGroup(ctx, m)
	} else {
		ack, err = b.appendOne(ctx, m, nil)
	}
	if err != nil {
		return Accepted{}, fmt.Errorf("store the event: %w", err)
	}
	return Accepted{WebhookID: m.id, Seq: ack.Seq, Duplicate: ack.Duplicate}, nil
}

func (b *Broker) joinGroup(ctx context.Context, m outgoing) (pubAck, error) {
	in := &b.intake
	in.mu.Lock()
	if in.next == nil {
		in.next = &intakeGroup{done: make(chan struct{})}
	}
	g, i := in.next, len(in.next.msgs)
	g.msgs = append(g.msgs, m)
	if !in.writing {
		in.writing = true
		go b.writeGroups()
	}
	in.mu.Unlock()
	select {
	case <-g.done:
		return g.acks[i], g.errs[i]
	case <-ctx.Done():
		return pubAck{}, ctx.Err()
	}
}

// writeGroups runs while there are callers. It adds no delay: a group is whoever arrived during
// the previous write.
func (b *Broker) writeGroups() {
	in := &b.intake
	for {
		in.mu.Lock()
		g := in.next
		in.next, in.writing = nil, g != nil
		in.mu.Unlock()
		if g == nil {
			return
		}
		g.acks, g.errs = make([]pubAck, len(g.msgs)), make([]error, len(g.msgs))
		for at := 0; at < len(g.msgs); {
			n := firstBatch(g.msgs[at:])
			acks, err := b.appendUnrelated(context.Background(), g.msgs[at:at+n])
			for i := range n {
				if g.errs[at+i] = err; err == nil {
					g.acks[at+i] = acks[i]
					if acks[i].Error != nil {
						g.errs[at+i] = acks[i].Error
					}
				}
			}
			at += n
		}
		close(g.done)
	}
}

func (b *Broker) appendUnrelated(ctx context.Context, msgs []outgoing) ([]pubAck, error) {
	if b.atomicPays(Events, len(msgs)) {
		if acks, err := b.appendAtomic(ctx, msgs); !hasCode(err, errCodeAtomicDuplicate) {
			return acks, err
		}
	}
	acks, err := b.appendEach(ctx, msgs)
	if err != nil {
		return nil, err
	}
	return acks, b.commit(Events)
}
