package history

import (
	"slices"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// transactionBytes bounds the memory of a transaction whose outcomes are scattered over many blocks.
const transactionBytes = 4 << 20

// writer merges records into blocks, and keeps the postings, marks and tallies in step. It reuses
// its memory from one batch to the next.
type writer struct {
	gone cancels
	// early collects the outcomes whose events are not known.
	early []*update

	postings postings
	tallies  tallies
	marker   marker
	block    block
	out      encoder
}

// write applies the work at the head of queue that fits one transaction on s, and returns the rest.
func (w *writer) write(s *spanTx, queue []*work) []*work {
	w.postings = postings{}
	for size := 0; len(queue) > 0 && queue[0].block/spanBlocks == s.info.Number && size < transactionBytes; queue = queue[1:] {
		size += w.writeBlock(s, queue[0])
	}
	w.postings.store(s.postings)
	w.tallies.store(s)
	return queue
}

// writeBlock returns roughly the bytes that it adds to the transaction.
func (w *writer) writeBlock(s *spanTx, job *work) int {
	number := int(job.block % spanBlocks)
	key := blockKey(number)
	old := s.blocks.get(key)
	if old == nil && job.routed == 0 {
		w.early = append(w.early, job.updates...)
		return 0
	}
	w.block.decode(old)

	w.out.reset()
	for _, r := range job.routes {
		w.route(s, number, r)
	}
	size := len(w.out.buf)
	if size > 0 {
		s.details.put(key, s.details.get(key), w.out.buf)
	}
	for _, u := range job.updates {
		w.outcome(number, u)
	}

	w.out.reset()
	w.block.encode(&w.out)
	s.blocks.put(key, w.out.buf)
	w.marker.mark(s.marks, number, &w.block, w.gone)
	return size + max(len(w.out.buf), 4<<10)
}

// route adds an event, or the endpoints that an earlier route of it lacked.
func (w *writer) route(s *spanTx, number int, r *model.Route) {
	e := &w.block[r.Seq%blockEvents]
	tenant := byTenant.of(r.Tenant)
	if e.at == 0 {
		e.at, e.tenant = micros(r.At), r.Tenant
		s.info.Accepted.include(e.at)
		encodeDetail(&w.out, r)
		for _, t := range [...]term{tenant, byID.of(r.ID), byID.of(r.WebhookID), byType.of(r.Type).within(tenant)} {
			w.postings.add(t, number)
		}
		if r.Subject != "" {
			w.postings.add(bySubject.of(r.Subject).within(tenant), number)
		}
		w.tallies.of(everything, everything, e.at).counts[countEvents]++
		w.tallies.of(tenant, tenant, e.at).counts[countEvents]++
	}
	slices.Sort(r.Endpoints) // so that each is appended
	for _, name := range r.Endpoints {
		if d, endpoint := w.delivery(number, e, tenant, name); !d.routed {
			d.routed = true
			d.unvouched = false
			w.tallies.of(endpoint, tenant, e.at).counts[countEvents]++
		}
	}
}

func (w *writer) delivery(number int, e *event, tenant term, name string) (*delivery, term) {
	endpoint := byEndpoint.of(name)
	d, added := e.delivery(name)
	if added {
		d.unvouched = true
		for _, t := range [...]term{endpoint, endpoint.within(tenant), byDelivery.within(tenant)} {
			w.postings.add(t, number)
		}
	}
	return d, endpoint
}

func (w *writer) outcome(number int, u *update) {
	e := &w.block[u.seq%blockEvents]
	if e.at == 0 {
		w.early = append(w.early, u)
		return
	}
	if e.tenant != u.tenant {
		return
	}
	tenant := byTenant.of(e.tenant)
	d, endpoint := w.delivery(number, e, tenant, u.endpoint)
	d.unvouched = d.unvouched && u.rank != pending // only a hub records a replay
	attempt, death := d.merge(u)
	for _, who := range [...][2]term{{everything, everything}, {tenant, tenant}, {endpoint, tenant}} {
		if attempt {
			w.tallies.of(who[0], who[1], u.sent).addAttempt(u.code, u.took)
		}
		if death {
			w.tallies.of(who[0], who[1], u.at).counts[countDead]++
		}
	}
}

// rewriteMarks marks again the blocks with an open delivery to one of the endpoints, and reports
// whether there were any.
func (w *writer) rewriteMarks(s *spanTx, endpoints map[uint32]bool) bool {
	var stale []int
	for _, r := range [...]rank{pending, retrying} {
		for number, mark := range eachMark(s.marks, r, spanBlocks-1, nil) {
			for p := range eachPrint(mark) {
				if endpoints[p] {
					stale = append(stale, number)
					break
				}
			}
		}
	}
	slices.Sort(stale)
	for _, number := range slices.Compact(stale) {
		w.block.decode(s.blocks.get(blockKey(number)))
		w.marker.mark(s.marks, number, &w.block, w.gone)
	}
	return len(stale) > 0
}
