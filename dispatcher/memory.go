package dispatcher

import "sync/atomic"

// memory counts the bytes of a sender's deliveries that wait.
type memory struct {
	lane    *lane
	queued  int64        // those from the own queue; the sender's lock guards it
	unmoved atomic.Int64 // those that a spill would free
}

// counted says in which totals an item's delivery counts toward Config.MaxPrefetch.
type counted uint8

const (
	countedNowhere counted = iota // it is not in memory, or its request holds capacity for it
	countedQueued                 // in the dispatcher's and the own queue's
	countedMoving                 // in the dispatcher's and the lane's
	countedInLane                 // in the dispatcher's, the lane's and the sender's
)

// count moves an item's bytes to other totals.
func (m *memory) count(it *item, as counted) {
	m.addBytes(it.counted, -int64(it.size))
	m.addBytes(as, int64(it.size))
	it.counted = as
}

func (m *memory) addBytes(as counted, n int64) {
	switch as {
	case countedNowhere:
		return
	case countedQueued:
		m.queued += n
	case countedMoving:
		m.lane.held.Add(n)
	case countedInLane:
		m.lane.held.Add(n)
		m.unmoved.Add(n)
	}
	m.lane.d.prefetched.Add(n)
}

// release drops an item's copy of its delivery.
func (m *memory) release(it *item) {
	m.count(it, countedNowhere)
	it.delivery = nil
}

// mayKeep reports whether there is memory for one more delivery from the own queue.
func (m *memory) mayKeep(it *item) bool {
	limit, size := m.lane.d.cfg.MaxPrefetch, int64(it.size)
	return m.queued+size <= limit/16 && m.lane.d.prefetched.Load()+size <= limit
}
