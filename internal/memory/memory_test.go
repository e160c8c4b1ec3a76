package memory

import "testing"

func TestHeadroom(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct{ scan, want uint64 }{
		{0, 20}, {18, 20}, {20, 40}, {29, 128}, {384, 128}, {900, 300},
	} {
		if got := headroom(c.scan * mib); got != c.want*mib {
			t.Errorf("with %d MiB to scan the heap may grow by %d MiB, want %d", c.scan, got/mib, c.want)
		}
	}
}
