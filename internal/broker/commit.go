package broker

// commits reports whether writes to s are on disk only after a commit. That is worth it for the
// streams that take a write for each event or delivery. It would be unsafe for a table, whose old
// value can be removed before the new one is synced.
func (b *Broker) commits(s Stream) bool {
	return b.cfg.Commit != nil && (s == Events || s.IsQueue())
}

// commit follows every write to s, before its result is reported.
func (b *Broker) commit(s Stream) error {
	if !b.commits(s) {
		return nil
	}
	return b.cfg.Commit(s)
}

// syncsEach reports whether a single server syncs each write to s.
func (b *Broker) syncsEach(s Stream) bool { return b.cfg.SyncedWrites && !b.commits(s) }

// atomicPays reports whether n messages cost less as an atomic batch, which shares one sync.
func (b *Broker) atomicPays(s Stream, n int) bool { return b.syncsEach(s) && n >= atomicWorthwhile }
