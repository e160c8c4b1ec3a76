package testenv

import (
	"strings"
	"sync"
)

// Buffer collects a log or other output, which a test may read while it is being written.
type Buffer struct {
	mu   sync.Mutex // guards text
	text strings.Builder
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

// String returns all that has been written.
func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
