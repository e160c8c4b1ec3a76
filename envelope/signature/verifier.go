package signature

import (
	"crypto/ed25519"
	"crypto/hmac"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Tolerance is how far a signed timestamp may be from the verifier's clock, either way.
const Tolerance = 5 * time.Minute

// maxSignatures bounds the work that a stranger's header can ask for: each Ed25519 entry costs a
// pass over the body. Senders put their newest key first.
const maxSignatures = 16

// What [Verifier.Verify] wraps. Log them, but do not tell the sender which it was.
var (
	ErrMalformed = errors.New("the signature headers are missing or malformed")
	ErrMismatch  = errors.New("no signature matches")
	ErrTimestamp = errors.New("the signature matches but its timestamp is out of tolerance")
)

// Message is a request as it was received.
type Message struct {
	// ID and Timestamp are the webhook-id and webhook-timestamp headers. Stripe and GitHub sign
	// neither, and ignore them.
	ID, Timestamp string
	// Signature is the header named by [Scheme.Header].
	Signature string
	// Body is the raw body, never one that was parsed and written again.
	Body []byte
}

// Verifier checks requests against one or more secrets. It is safe for concurrent use.
type Verifier struct {
	scheme Scheme
	macs   []*mac
	keys   []ed25519.PublicKey
}

// NewVerifier takes every secret that the sender may be using. For Ed25519 these are whpk_ keys.
func NewVerifier(scheme Scheme, secrets ...string) (*Verifier, error) {
	if err := scheme.check(); err != nil {
		return nil, err
	}
	if len(secrets) == 0 {
		return nil, errNoSecret
	}
	scheme = scheme.algorithm()
	v := &Verifier{scheme: scheme}
	for _, secret := range secrets {
		if scheme == Ed25519 {
			key, err := publicKey(secret)
			if err != nil {
				return nil, err
			}
			v.keys = append(v.keys, key)
			continue
		}
		m, err := newMAC(scheme, secret)
		if err != nil {
			return nil, err
		}
		v.macs = append(v.macs, m)
	}
	return v, nil
}

// Verify returns nil if one of the message's signatures was made with one of the secrets, within
// [Tolerance] of now. It compares in constant time. [ErrTimestamp] implies that a signature matched.
func (v *Verifier) Verify(m Message, now time.Time) error {
	timestamp, signatures := v.scheme.parseHeader(m)
	if len(signatures) == 0 {
		return fmt.Errorf("%w: no %s signature found", ErrMalformed, v.scheme)
	}
	if v.scheme == Standard || v.scheme == Ed25519 {
		// With a full stop in the id, one signed message could be split into other parts.
		if m.ID == "" || strings.Contains(m.ID, ".") {
			return fmt.Errorf("%w: %s is empty or holds a full stop", ErrMalformed, HeaderID)
		}
	}
	unix, err := strconv.ParseInt(timestamp, 10, 64)
	if v.scheme != GitHub && (err != nil || unix < 0) {
		return fmt.Errorf("%w: the timestamp is not a number of seconds since 1970", ErrMalformed)
	}
	if !v.matches(m, unix, signatures) {
		return ErrMismatch
	}
	if tolerance := int64(Tolerance / time.Second); v.scheme != GitHub && (unix < now.Unix()-tolerance || unix > now.Unix()+tolerance) {
		return fmt.Errorf("%w: signed at %s, more than %s from now", ErrTimestamp, time.Unix(unix, 0).UTC().Format(time.RFC3339), Tolerance)
	}
	return nil
}

func (v *Verifier) matches(m Message, unix int64, signatures [][]byte) bool {
	for _, mac := range v.macs {
		sum := mac.sum(m.ID, unix, m.Body)
		for _, signature := range signatures {
			if hmac.Equal(sum[:], signature) {
				return true
			}
		}
	}
	if len(v.keys) == 0 {
		return false
	}
	message := ed25519Message(m.ID, unix, m.Body)
	for _, key := range v.keys {
		for _, signature := range signatures {
			if ed25519.Verify(key, message, signature) {
				return true
			}
		}
	}
	return false
}

// parseHeader returns the signed timestamp and the decoded signatures. Entries of other versions,
// and those that do not decode, are skipped.
func (s Scheme) parseHeader(m Message) (timestamp string, signatures [][]byte) {
	separator, prefix, decode := " ", "v1,", base64.StdEncoding.DecodeString
	switch s {
	case Ed25519:
		prefix = "v1a,"
	case Stripe:
		separator, prefix, decode = ",", "v1=", hex.DecodeString
	case GitHub:
		separator, prefix, decode = ",", "sha256=", hex.DecodeString
	}
	if s != Stripe {
		timestamp = m.Timestamp
	}
	for entry := range strings.SplitSeq(m.Signature, separator) {
		entry = strings.TrimSpace(entry)
		if t, ok := strings.CutPrefix(entry, "t="); ok && s == Stripe {
			timestamp = t
		} else if text, ok := strings.CutPrefix(entry, prefix); ok && len(signatures) < maxSignatures {
			if signature, err := decode(text); err == nil {
				signatures = append(signatures, signature)
			}
		}
	}
	return timestamp, signatures
}
