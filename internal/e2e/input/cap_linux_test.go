//go:build !race

package input

import (
	"testing"

	"golang.org/x/sys/unix"
)

// capMemory has the kernel refuse a process more than that much memory, which ends it.
func capMemory(t *testing.T, pid int, bytes uint64) {
	check(t, unix.Prlimit(pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: bytes, Max: bytes}, nil))
}
