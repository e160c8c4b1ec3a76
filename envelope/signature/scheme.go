// Package signature signs and verifies webhooks in several schemes. Every scheme covers the exact
// bytes of the body, and none covers other headers: in binary mode the ce-* attributes are unsigned.
package signature

import (
	"fmt"
	"strconv"
)

// Scheme is a way to sign a request.
type Scheme string

const (
	// Standard is Standard Webhooks "v1": HMAC-SHA256 of id, timestamp and body. The key is the
	// base64-decoded part of the whsec_ secret.
	Standard Scheme = "standard"
	// Svix is Standard with the same three values also in svix-id, svix-timestamp and svix-signature.
	Svix Scheme = "svix"
	// Ed25519 is Standard Webhooks "v1a": the same message signed with a whsk_ private key and
	// verified with its whpk_ public key.
	Ed25519 Scheme = "ed25519"
	// Stripe is HMAC-SHA256 of timestamp and body. The key is the whole text of the secret.
	Stripe Scheme = "stripe"
	// GitHub is HMAC-SHA256 of the body alone, so it does not limit replay. The key is the whole
	// text of the secret.
	GitHub Scheme = "github"
)

// Headers that accompany a signature in every scheme.
const (
	HeaderID        = "webhook-id"
	HeaderTimestamp = "webhook-timestamp"
)

// Headers that accompany a signature in the Svix scheme.
const (
	HeaderSvixID        = "svix-id"
	HeaderSvixTimestamp = "svix-timestamp"
)

// Header returns the name of the header that carries the signature, or "" for an unknown scheme.
func (s Scheme) Header() string {
	switch s {
	case Standard, Ed25519:
		return "webhook-signature"
	case Svix:
		return "svix-signature"
	case Stripe:
		return "Stripe-Signature"
	case GitHub:
		return "X-Hub-Signature-256"
	}
	return ""
}

func (s Scheme) check() error {
	if s.Header() == "" {
		return fmt.Errorf("unknown signature scheme %q: use standard, svix, ed25519, stripe or github", string(s))
	}
	return nil
}

// algorithm returns the scheme that computes the same signatures, whatever their headers are called.
func (s Scheme) algorithm() Scheme {
	if s == Svix {
		return Standard
	}
	return s
}

// appendPrefix appends what the scheme signs ahead of the body.
func (s Scheme) appendPrefix(dst []byte, id string, unix int64) []byte {
	if s == GitHub {
		return dst
	}
	if s != Stripe {
		dst = append(append(dst, id...), '.')
	}
	return append(strconv.AppendInt(dst, unix, 10), '.')
}
