package signature

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"strconv"
)

var errNoSecret = errors.New("at least one secret is needed")

// Signer signs requests with one or more secrets. It is safe for concurrent use.
type Signer struct {
	scheme Scheme
	macs   []*mac
	keys   []ed25519.PrivateKey
}

// NewSigner takes the live secrets, newest first. Each adds a signature, so that subscribers can change
// over at their own pace. The GitHub scheme carries only one signature, and uses the first secret.
// Malformed secrets are refused but weak ones are not: see [CheckSecret].
func NewSigner(scheme Scheme, secrets ...string) (*Signer, error) {
	if err := scheme.check(); err != nil {
		return nil, err
	}
	if len(secrets) == 0 {
		return nil, errNoSecret
	}
	scheme = scheme.algorithm()
	s := &Signer{scheme: scheme}
	for _, secret := range secrets {
		if scheme == Ed25519 {
			key, err := privateKey(secret)
			if err != nil {
				return nil, err
			}
			s.keys = append(s.keys, key)
			continue
		}
		m, err := newMAC(scheme, secret)
		if err != nil {
			return nil, err
		}
		s.macs = append(s.macs, m)
	}
	return s, nil
}

// Append appends to dst the value of the scheme's signature header for a request whose webhook-id
// is id, whose webhook-timestamp is unix, and whose body is body.
func (s *Signer) Append(dst []byte, id string, unix int64, body []byte) []byte {
	switch s.scheme {
	case Standard:
		for _, m := range s.macs {
			sum := m.sum(id, unix, body)
			dst = append(base64.StdEncoding.AppendEncode(append(dst, "v1,"...), sum[:]), ' ')
		}
		return dst[:len(dst)-1]
	case Ed25519:
		message := ed25519Message(id, unix, body)
		for _, key := range s.keys {
			dst = append(base64.StdEncoding.AppendEncode(append(dst, "v1a,"...), ed25519.Sign(key, message)), ' ')
		}
		return dst[:len(dst)-1]
	case Stripe:
		dst = strconv.AppendInt(append(dst, "t="...), unix, 10)
		for _, m := range s.macs {
			sum := m.sum(id, unix, body)
			dst = hex.AppendEncode(append(dst, ",v1="...), sum[:])
		}
		return dst
	default:
		sum := s.macs[0].sum(id, unix, body)
		return hex.AppendEncode(append(dst, "sha256="...), sum[:])
	}
}
