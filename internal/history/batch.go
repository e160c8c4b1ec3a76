package history

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// batch holds the records read since the last write, by block, each kind in its stream's order.
type batch struct {
	work    map[uint64]*work
	cancels []*update
	// first and last bound the sequences of its routes.
	first, last uint64
	// bytes is roughly the memory held.
	bytes int
}

// work is what a batch has for one block.
type work struct {
	// block is the first sequence divided by blockEvents.
	block uint64
	// routed has a bit for each event that routes names.
	routed  uint64
	routes  []*model.Route
	updates []*update
}

func newBatch() *batch { return &batch{work: map[uint64]*work{}, first: math.MaxUint64} }

func (b *batch) workFor(seq uint64) *work {
	w := b.work[seq/blockEvents]
	if w == nil {
		w = &work{block: seq / blockEvents}
		b.work[w.block] = w
	}
	return w
}

func (b *batch) addRoutes(page *model.Page[model.Route], cutoff int64) {
	for i := range page.Records {
		r := &page.Records[i]
		if r.Seq == 0 || micros(r.At) < max(cutoff, 1) {
			continue
		}
		w := b.workFor(r.Seq)
		w.routes, w.routed = append(w.routes, r), w.routed|1<<(r.Seq%blockEvents)
		b.first, b.last = min(b.first, r.Seq), max(b.last, r.Seq)
		b.bytes += 256 + len(r.ID) + len(r.Source) + len(r.Type) + len(r.Subject) + 48*len(r.Endpoints)
	}
}

func (b *batch) addOutcomes(page *model.Page[model.Outcome], cutoff int64) {
	if micros(page.At) < cutoff {
		return
	}
	for line := range page.Records {
		u := newUpdate(page, line)
		b.bytes += 208 + len(u.tenant) + len(u.endpoint) + len(u.reason)
		switch {
		case u.rank == noRank || u.endpoint == "":
		case u.seq != 0:
			w := b.workFor(u.seq)
			w.updates = append(w.updates, u)
		case u.rank == cancelled:
			b.cancels = append(b.cancels, u)
		}
	}
}

// recall adds to b the outcomes that were stored before their event's route was read, if b has that route.
// They go ahead of b's own outcomes, which are later.
func (b *batch) recall(early table) {
	found := map[*work][]*update{}
	c := early.Cursor()
	for k, v := c.Seek(binary.BigEndian.AppendUint64(nil, b.first)); k != nil; k, v = c.Next() {
		seq := binary.BigEndian.Uint64(k)
		if seq > b.last {
			break
		}
		if w := b.work[seq/blockEvents]; w != nil && w.routed&(1<<(seq%blockEvents)) != 0 {
			found[w] = append(found[w], decodeUpdate(checked(k, v)))
		}
	}
	for w, updates := range found {
		for _, u := range updates {
			early.delete(u.key())
		}
		w.updates = append(updates, w.updates...)
	}
}

// write applies b to the span files and updates the catalog next. The caller stores next.
func (b *batch) write(w *writer, f *files, t catalogTx, next *catalog) error {
	b.recall(t.early)
	if err := b.writeCancels(f, t, next); err != nil {
		return err
	}
	w.gone, w.early = next.cancels, nil
	queue := make([]*work, 0, len(b.work))
	for _, block := range slices.Sorted(maps.Keys(b.work)) {
		queue = append(queue, b.work[block])
	}
	for len(queue) > 0 {
		number := queue[0].block / spanBlocks
		if _, exists := next.span(number); !exists && queue[0].routed == 0 {
			// Only a route may create a span's file, so these outcomes wait for theirs.
			w.early, queue = append(w.early, queue[0].updates...), queue[1:]
			continue
		}
		if err := f.writeSpan(next, number, func(s *spanTx) bool { queue = w.write(s, queue); return true }); err != nil {
			return err
		}
	}
	for _, u := range w.early {
		t.early.put(u.key(), u.encode())
	}
	return nil
}

// writeCancels records deleted endpoints, and corrects the marks of their open deliveries.
func (b *batch) writeCancels(f *files, t catalogTx, next *catalog) error {
	if len(b.cancels) == 0 {
		return nil
	}
	gone, fingerprints := cancels{}, map[uint32]bool{}
	maps.Copy(gone, next.cancels)
	for _, u := range b.cancels {
		if gone.add(u) {
			t.cancels.put(u.key(), u.encode())
			fingerprints[byEndpoint.of(u.endpoint).fingerprint()] = true
		}
	}
	next.cancels = gone
	w := &writer{gone: gone}
	for _, info := range next.Spans {
		if err := f.writeSpan(next, info.Number, func(s *spanTx) bool { return w.rewriteMarks(s, fingerprints) }); err != nil {
			return err
		}
	}
	return nil
}
