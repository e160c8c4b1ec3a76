package envelope

import "math"

// The limits that a zero [Limits] applies.
const (
	DefaultMaxBytes       = 1 << 20
	DefaultMaxDepth       = 200
	DefaultMaxBatchEvents = 1000
	DefaultMaxBatchBytes  = 16 << 20
)

// Attributes become headers, and percent-encoding can triple them; these bounds keep the result
// under the 64 KiB that JetStream allows for a message's headers.
const (
	maxAttributes     = 128
	maxAttributeBytes = 16 << 10
)

// Limits bounds what is accepted. The zero value is ready to use.
type Limits struct {
	// MaxBytes bounds an event on its way in; see [Event.Size]. Default 1 MiB.
	MaxBytes int
	// MaxDepth bounds the nesting of JSON data; the envelope does not count. Default 200.
	MaxDepth int
	// MaxBatchEvents bounds the number of events in a batch. Default 1,000.
	MaxBatchEvents int
	// MaxBatchBytes bounds the body of a batch. Default 16 MiB.
	MaxBatchBytes int
}

var unlimited = Limits{math.MaxInt, math.MaxInt, math.MaxInt, math.MaxInt}

func (l Limits) withDefaults() Limits {
	or := func(set, fallback int) int {
		if set > 0 {
			return set
		}
		return fallback
	}
	return Limits{
		MaxBytes:       or(l.MaxBytes, DefaultMaxBytes),
		MaxDepth:       or(l.MaxDepth, DefaultMaxDepth),
		MaxBatchEvents: or(l.MaxBatchEvents, DefaultMaxBatchEvents),
		MaxBatchBytes:  or(l.MaxBatchBytes, DefaultMaxBatchBytes),
	}
}

func (l Limits) checkSize(field string, size int) *Error {
	if size <= l.MaxBytes {
		return nil
	}
	return tooLarge(field, "the event is over the limit of %d bytes; send a reference to the data instead, or raise the limit", l.MaxBytes)
}

func checkAttributeSize(count, bytes int) *Error {
	switch {
	case count > maxAttributes:
		return tooLarge("", "the event is over the limit of %d attributes; move some into data", maxAttributes)
	case bytes > maxAttributeBytes:
		return tooLarge("", "the attributes together are over the limit of %d bytes; move long values into data", maxAttributeBytes)
	}
	return nil
}
