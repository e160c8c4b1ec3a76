package history

import (
	"maps"
	"slices"
)

// expire takes out of next, and out of the oldest spans, what was accepted before cutoff. Queries
// hide such records by themselves; this frees their space.
func expire(f *files, t catalogTx, next *catalog, cutoff int64) error {
	next.Spans = slices.DeleteFunc(next.Spans, func(s spanInfo) bool { return s.Accepted.To < cutoff })
	for _, info := range next.Spans {
		if info.Accepted.From >= cutoff {
			continue
		}
		// On a quiet hub a span may take years to fill.
		if err := f.writeSpan(next, info.Number, func(s *spanTx) bool { return s.trim(cutoff) }); err != nil {
			return err
		}
	}
	expireUpdates(t.early, cutoff)
	if old := expireUpdates(t.cancels, cutoff); len(old) > 0 {
		next.cancels = maps.Clone(next.cancels)
		for _, who := range old {
			delete(next.cancels, who)
		}
	}
	return nil
}

func expireUpdates(t table, cutoff int64) (owners []owner) {
	var keys [][]byte
	c := t.Cursor()
	for k, v := c.First(); k != nil; k, v = c.Next() {
		if u := decodeUpdate(checked(k, v)); u.stored < cutoff {
			keys, owners = append(keys, u.key()), append(owners, owner{u.tenant, u.endpoint})
		}
	}
	for _, key := range keys {
		t.delete(key)
	}
	return owners
}

// trim deletes the blocks whose events have all expired, and reports whether there were any.
func (s *spanTx) trim(cutoff int64) bool {
	var old []int
	for number, mark := range eachMark(s.marks, noRank, spanBlocks-1, nil) {
		if markedPeriod(mark).To < cutoff {
			old = append(old, number)
		}
	}
	for _, number := range old {
		s.blocks.delete(blockKey(number))
		s.details.delete(blockKey(number))
		for r := range ranks {
			s.marks.delete(markKey(r, number))
		}
	}
	return len(old) > 0
}
