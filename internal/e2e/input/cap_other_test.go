//go:build !linux || race

package input

import "testing"

func capMemory(t *testing.T, _ int, _ uint64) {
	t.Log("only GOMEMLIMIT applies: a hard limit needs Linux, and would count the race detector's shadow memory")
}
