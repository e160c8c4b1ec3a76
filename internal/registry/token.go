package registry

import (
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// TokenPrefix starts every token's id.
const TokenPrefix = "tok_"

// TokenKind says what a token may be presented for.
type TokenKind string

// The kinds of token. A link can only be exchanged for a session, which keeps a tenant signed in to the
// portal.
const (
	TokenAPI     TokenKind = "api"
	TokenLink    TokenKind = "link"
	TokenSession TokenKind = "session"
)

// Token is what a secret stands for. The secret itself is never stored.
type Token struct {
	ID string `json:"id"`
	// Hash is HashToken of the secret, and the record's name.
	Hash   string    `json:"hash"`
	Kind   TokenKind `json:"kind"`
	Role   string    `json:"role"`
	Tenant string    `json:"tenant,omitempty"`
	// Endpoint is the one that a poller's token reaches.
	Endpoint    string `json:"endpoint,omitempty"`
	Description string `json:"description,omitempty"`
	// RateLimit, in requests a second, replaces the hub's setting.
	RateLimit float64 `json:"rate_limit,omitempty"`
	// Parent is the Hash of the token that asked for a link. The link and its session end with it.
	Parent string `json:"parent,omitempty"`
	// Theme, ReturnURL and User are what a portal link was given. Its session has them too.
	Theme     string `json:"theme,omitempty"`
	ReturnURL string `json:"return_url,omitempty"`
	User      string `json:"user,omitempty"`
	// Salt makes a link's session impossible to work out from the link.
	Salt      string    `json:"salt,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// Expired reports whether the token's time is over.
func (t *Token) Expired(now time.Time) bool { return !t.ExpiresAt.IsZero() && !t.ExpiresAt.After(now) }

// HashToken is a plain hash, which is enough because secrets are 256 random bits.
func HashToken(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

// Tokens is the collection of tokens, by Hash.
func Tokens(r *Registry) *Collection[Token] { return NewCollection[Token](r, "token") }
