package dispatcher

// counted says in which totals an item's delivery counts toward Config.MaxPrefetch.
type counted uint8

const (
	countedNowhere counted = iota // it is not in memory, or its request holds capacity for it
	countedQueued                 // in the dispatcher's and the own queue's
	countedMoving                 // in the dispatcher's and the lane's
	countedInLane                 // in the dispatcher's, the lane's and the sender's
)

// count moves an item's bytes to other totals.
func (s *sender) count(it *item, as counted) {
	s.addBytes(it.counted, -int64(it.size))
	s.addBytes(as, int64(it.size))
	it.counted = as
}

func (s *sender) addBytes(as counted, n int64) {
	switch as {
	case countedNowhere:
		return
	case countedQueued:
		s.own.bytes += n
	case countedMoving:
		s.lane.held.Add(n)
	case countedInLane:
		s.lane.held.Add(n)
		s.unmoved.Add(n)
	}
	s.d.prefetched.Add(n)
}

// release drops an item's copy of its delivery.
func (s *sender) release(it *item) {
	s.count(it, countedNowhere)
	it.delivery = nil
}

// mayKeep reports whether there is memory for one more delivery from the own queue.
func (s *sender) mayKeep(it *item) bool {
	limit, size := s.d.cfg.MaxPrefetch, int64(it.size)
	return s.own.bytes+size <= limit/16 && s.d.prefetched.Load()+size <= limit
}

// fetchAhead reads the next deliveries of a key that were left out of memory. Over a long link,
// reading each when its turn comes would cost the key a round trip every time.
func (s *sender) fetchAhead(key string) {
	line := s.backlog.keys[key]
	if line == nil {
		return
	}
	for _, it := range line.items[:min(len(line.items), 2+s.backlog.window)] {
		if it.stage != stageGated || it.delivery != nil || it.fetching || !s.mayKeep(it) {
			continue
		}
		it.fetching = true
		s.count(it, countedQueued)
		position := it.place.position
		go func() {
			d, err := s.d.b.Queues.Queued(s.lane.ctx, s.queue, position)
			s.update(func() {
				// After a failure it is read when its turn comes.
				if err == nil && it.counted == countedQueued && identify(&d) == it.identity {
					it.delivery = &d
				}
			})
		}()
	}
}
