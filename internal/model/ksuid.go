package model

import (
	"crypto/rand"
	"encoding/binary"
	"math/bits"
	"time"
)

const (
	// ksuidEpoch is the Unix time from which a KSUID counts seconds.
	ksuidEpoch   = 1_400_000_000
	ksuidLength  = 27
	base62Digits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
)

// NewKSUID returns a unique id in the form that Svix uses: the prefix, and 20 bytes in base 62 that
// begin with the time. The fraction of the second follows the seconds, so later ids sort higher.
func NewKSUID(prefix string, now time.Time) string {
	var random [12]byte
	rand.Read(random[:])
	fraction := uint64(now.Nanosecond()) << 32 / uint64(time.Second)
	number := [3]uint64{
		uint64(uint32(now.Unix() - ksuidEpoch)),
		fraction<<32 | uint64(binary.BigEndian.Uint32(random[:4])),
		binary.BigEndian.Uint64(random[4:]),
	}
	var text [ksuidLength]byte
	for i := len(text) - 1; i >= 0; i-- {
		var digit uint64
		for word := range number {
			number[word], digit = bits.Div64(digit, number[word], 62)
		}
		text[i] = base62Digits[digit]
	}
	return prefix + string(text[:])
}
