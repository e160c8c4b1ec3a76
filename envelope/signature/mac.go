package signature

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"sync"
)

// mac computes HMAC-SHA256 under one key, for any number of goroutines. Keying costs as much as
// hashing a small body, so keyed states are pooled.
type mac struct {
	scheme Scheme
	states sync.Pool
}

type macState struct {
	hash    hash.Hash
	scratch []byte
}

func newMAC(scheme Scheme, secret string) (*mac, error) {
	key, err := hmacKey(scheme, secret)
	if err != nil {
		return nil, err
	}
	m := &mac{scheme: scheme}
	m.states.New = func() any { return &macState{hash: hmac.New(sha256.New, key), scratch: make([]byte, 0, 64)} }
	return m, nil
}

func (m *mac) sum(id string, unix int64, body []byte) [sha256.Size]byte {
	state := m.states.Get().(*macState)
	defer m.states.Put(state)
	state.hash.Reset()
	state.hash.Write(m.scheme.appendPrefix(state.scratch[:0], id, unix))
	state.hash.Write(body)
	return [sha256.Size]byte(state.hash.Sum(state.scratch[:0]))
}

// ed25519Message joins the signed parts, which Ed25519 cannot take piece by piece.
func ed25519Message(id string, unix int64, body []byte) []byte {
	return append(Ed25519.appendPrefix(make([]byte, 0, len(id)+len(body)+22), id, unix), body...)
}
