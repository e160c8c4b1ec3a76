package dispatcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// stage is where a delivery stands with its sender.
type stage uint8

const (
	stageArrived   stage = iota // from the lane, behind what the own queue may hold
	stageGated                  // behind an earlier delivery of its key
	stageWaiting                // until its retry is due
	stageReady                  // it is sent as soon as the endpoint's health and pace allow
	stageSending                // its request is in flight
	stageRecording              // its result is being stored
	stageFinished               // its final result is stored, or it was cancelled
	stageForgotten              // it is in the own queue, or on its way there, and will be read again
)

// round identifies a delivery's schedule.
type round struct{ seq, round uint64 }

// identity has the event's time because a sequence can be given out again after a power cut.
type identity struct {
	round
	eventAt int64
}

func identify(d *model.Delivery) identity {
	return identity{round{d.Event.Seq, d.Round}, d.Event.At.UnixMicro()}
}

// item is a delivery that a sender has in memory.
type item struct {
	identity
	key         string
	eventType   string
	size        int
	stage       stage
	order       uint64 // rises as items are added
	queued, due time.Time
	// delivery may be nil for an item in the own queue. It is then read again when its turn comes.
	delivery *model.Delivery
	counted  counted
	fetching bool

	// An item is open in its lane, or in the own queue, or moving from the one to the other.
	entry   entry
	arrived time.Time // from the lane, or from the own queue's consumer
	moving  bool
	place   place
}

// place is where a delivery is in its own queue.
type place struct {
	position uint64
	// connection is closed once NATS may have restarted, after which the position must be checked.
	connection <-chan struct{}
	receipt    stream.Receipt // of the current session, if that has handed it out
}

// itemOverhead is the bytes of an item, its delivery and the event's attributes.
const itemOverhead = 600

func newItem(d *model.Delivery) *item {
	return &item{identity: identify(d), key: d.Event.Key, eventType: d.Event.Type, size: itemOverhead + len(d.Event.Bytes), queued: d.QueuedAt}
}

// inLane is true of an item that only its lane holds, and that is not moving.
func (it *item) inLane() bool { return it.entry.page != nil && !it.moving }

// taken is true of an item that has had its turn, and that only its result may take out of the
// backlog. A finished one is still there if it counts as unrecorded until it leaves the own queue.
func (it *item) taken() bool {
	return it.stage == stageSending || it.stage == stageRecording || it.stage == stageFinished
}

// backlog decides which of a sender's deliveries goes next. It does no I/O.
type backlog struct {
	ordered bool
	window  int // how many results of one key may await recording

	items map[identity]*item // from stageGated until no next owner can send them again
	added uint64
	ready []*item
	keys  map[string]*keyLine
	// delays have begun to wait, and have yet to be left with the server.
	delays []*item

	// inLane has the deliveries from the lane, in its order. Those from arrivals on are in stageArrived.
	inLane   []*item
	arrivals int
	// spilling is set when all of them are to move to the own queue.
	spilling bool
}

// keyLine has the deliveries of one key, in order. Only the first is ever sent, and in a batch
// those that follow it.
type keyLine struct {
	items      []*item
	unrecorded int // final results that are not yet stored
}

// add puts a delivery behind those that the backlog has.
func (b *backlog) add(it *item, now time.Time) {
	if b.items == nil {
		b.items = map[identity]*item{}
	}
	b.items[it.identity] = it
	b.added++
	it.order = b.added
	if !b.ordered {
		b.admit(it, now)
		return
	}
	if b.keys == nil {
		b.keys = map[string]*keyLine{}
	}
	line := b.keys[it.key]
	if line == nil {
		line = new(keyLine)
		b.keys[it.key] = line
	}
	it.stage = stageGated
	line.items = append(line.items, it)
	b.advanceKey(it.key, now)
}

// admit makes a delivery whose turn it is ready, or has it wait until it is due.
func (b *backlog) admit(it *item, now time.Time) {
	if now.Before(it.due) {
		it.stage = stageWaiting
		b.delays = append(b.delays, it)
	} else {
		it.stage = stageReady
		b.ready = append(b.ready, it)
	}
}

func (b *backlog) advanceKey(key string, now time.Time) {
	switch line := b.keys[key]; {
	case len(line.items) == 0 && line.unrecorded == 0:
		delete(b.keys, key)
	case len(line.items) > 0 && line.items[0].stage == stageGated && line.unrecorded < b.window:
		b.admit(line.items[0], now)
	}
}

// take removes the ith ready item, to be sent.
func (b *backlog) take(i int) *item {
	it := b.ready[i]
	if i == 0 {
		b.ready[0] = nil
		b.ready = b.ready[1:]
	} else {
		b.ready = slices.Delete(b.ready, i, i+1)
	}
	it.stage = stageSending
	return it
}

// takeItem is take for an item that is ready, or that is not in the backlog yet.
func (b *backlog) takeItem(it *item, now time.Time) *item {
	if it.stage != stageReady {
		b.add(it, now)
	}
	return b.take(slices.Index(b.ready, it))
}

// takeAll is take for the members of a batch, which may be gated behind each other.
func (b *backlog) takeAll(items []*item) {
	for _, it := range items {
		it.stage = stageSending
	}
	for len(b.ready) > 0 && b.ready[0].stage == stageSending { // a batch is made from the front
		b.take(0)
	}
}

// restore undoes take.
func (b *backlog) restore(it *item, now time.Time) {
	if b.ordered {
		it.stage = stageGated
		b.advanceKey(it.key, now)
	} else {
		b.admit(it, now)
	}
}

// answered takes a delivery that has its final result out of its key's line. The next of the key
// goes at once if the window allows, and otherwise when that result is recorded.
func (b *backlog) answered(it *item, now time.Time) {
	if b.ordered {
		line := b.keys[it.key]
		if line.items[0] == it {
			line.items[0] = nil
			line.items = line.items[1:]
		} else { // it ended without a request, in a batch that failed
			at := slices.Index(line.items, it)
			line.items = slices.Delete(line.items, at, at+1)
		}
		line.unrecorded++
		b.advanceKey(it.key, now)
	}
}

// recorded follows answered, once no next owner can send the delivery again.
func (b *backlog) recorded(it *item, now time.Time) {
	delete(b.items, it.identity)
	if b.ordered {
		b.keys[it.key].unrecorded--
		b.advanceKey(it.key, now)
	}
}

// drop takes out the items that match, which must not be taken, and returns them. With an item,
// all later ones of its key must match.
func (b *backlog) drop(match func(*item) bool) []*item {
	var dropped []*item
	for id, it := range b.items {
		if match(it) {
			dropped = append(dropped, it)
			delete(b.items, id)
		}
	}
	if len(dropped) == 0 {
		return nil
	}
	b.ready = slices.DeleteFunc(b.ready, match)
	b.delays = slices.DeleteFunc(b.delays, match)
	for key, line := range b.keys {
		line.items = slices.DeleteFunc(line.items, match)
		if len(line.items) == 0 && line.unrecorded == 0 {
			delete(b.keys, key)
		}
	}
	return dropped
}

// rewind turns the deliveries from the lane back into arrivals, since older ones are to be read again.
func (b *backlog) rewind() {
	for _, it := range b.drop(func(it *item) bool { return it.inLane() && !it.taken() }) {
		it.stage = stageArrived
	}
	b.arrivals = 0
}

// firstInLane returns the oldest delivery that only the lane holds, or nil.
func (b *backlog) firstInLane() *item {
	for len(b.inLane) > 0 && !b.inLane[0].inLane() {
		b.inLane[0] = nil
		b.inLane = b.inLane[1:]
		b.arrivals = max(b.arrivals-1, 0)
	}
	if len(b.inLane) == 0 {
		return nil
	}
	return b.inLane[0]
}

// retryNow ends the wait of an event's retry.
func (b *backlog) retryNow(seq uint64) {
	for _, it := range b.items {
		if it.seq != seq || it.taken() {
			continue
		}
		it.due = time.Time{}
		if it.stage != stageGated {
			b.ready = slices.DeleteFunc(b.ready, func(other *item) bool { return other == it })
			b.ready = slices.Insert(b.ready, 0, it)
			it.stage = stageReady
		}
	}
}

func (b *backlog) sortReady() {
	slices.SortFunc(b.ready, func(a, b *item) int { return cmp.Compare(a.order, b.order) })
}

// waitsForRecord reports whether a key can go no further until a result is stored.
func (b *backlog) waitsForRecord(key string) bool {
	line := b.keys[key]
	return line != nil && (line.unrecorded >= b.window || len(line.items) > 0 && line.items[0].stage == stageRecording)
}
