package registry

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// Secrets is the part of an endpoint that is sealed at rest.
type Secrets struct {
	// URL is as the owner wrote it.
	URL string `json:"url"`
	// Keys holds the secret of each of the endpoint's Keys, by id.
	Keys    map[string]string `json:"keys,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
	Auth    Auth              `json:"auth,omitzero"`
}

// LogValue keeps secrets out of logs.
func (Secrets) LogValue() slog.Value { return slog.StringValue("[sealed]") }

// Auth is how Outrider and a subscriber prove themselves to each other.
type Auth struct {
	Username string  `json:"username,omitempty"`
	Password string  `json:"password,omitempty"`
	Bearer   string  `json:"bearer,omitempty"`
	OAuth2   *OAuth2 `json:"oauth2,omitempty"`
	// These three are PEM. CA replaces the system's roots.
	ClientCert string `json:"client_cert,omitempty"`
	ClientKey  string `json:"client_key,omitempty"`
	CA         string `json:"ca,omitempty"`
}

// OAuth2 holds client credentials.
type OAuth2 struct {
	TokenURL     string   `json:"token_url"`
	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"`
	Scopes       []string `json:"scopes,omitempty"`
	Audience     string   `json:"audience,omitempty"`
}

// Sealed is Secrets under AES-256-GCM.
type Sealed struct {
	// KeyID names the region key.
	KeyID string `json:"key_id"`
	Box   []byte `json:"box"`
}

// SealKey is a master key or a region key.
type SealKey [32]byte

// ErrWrongKey reports secrets that were sealed under a key this process was not given.
var ErrWrongKey = errors.New("sealed under another key")

// NewSealKey makes a random key.
func NewSealKey() SealKey {
	var k SealKey
	rand.Read(k[:])
	return k
}

// ParseSealKey reads a key in base64, padded or not, in either alphabet.
func ParseSealKey(text string) (SealKey, error) {
	text = strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(strings.TrimSpace(text), "="))
	raw, err := base64.RawStdEncoding.DecodeString(text)
	if err != nil || len(raw) != len(SealKey{}) {
		return SealKey{}, errors.New("a key is 32 bytes in base64; make one with: openssl rand -base64 32")
	}
	return SealKey(raw), nil
}

// Encode gives the form that ParseSealKey reads.
func (k SealKey) Encode() string { return base64.StdEncoding.EncodeToString(k[:]) }

// ID names a key without revealing it.
func (k SealKey) ID() string {
	id := k.derive("outrider key id")
	return hex.EncodeToString(id[:6])
}

// LogValue keeps keys out of logs.
func (k SealKey) LogValue() slog.Value { return slog.StringValue(k.ID()) }

// ForRegion derives a region's key from a master key. It reveals neither the master key nor
// another region's.
func (k SealKey) ForRegion(region string) SealKey { return k.derive("outrider region " + region) }

func (k SealKey) derive(purpose string) SealKey {
	out, err := hkdf.Expand(sha256.New, k[:], purpose, len(k))
	if err != nil {
		panic(err) // only for an output longer than 255 hashes
	}
	return SealKey(out)
}

func (k SealKey) aead() (cipher.AEAD, error) {
	block, err := aes.NewCipher(k[:])
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Keyring is a key to seal with, followed by others that still open.
type Keyring []SealKey

// ForRegion derives the region's keyring from the master keyring.
func (r Keyring) ForRegion(region string) Keyring {
	keys := make(Keyring, len(r))
	for i, k := range r {
		keys[i] = k.ForRegion(region)
	}
	return keys
}

// Find returns the key with an id.
func (r Keyring) Find(id string) (SealKey, bool) {
	for _, k := range r {
		if k.ID() == id {
			return k, true
		}
	}
	return SealKey{}, false
}

// binding ties a box to its endpoint, so it cannot be copied to another's record.
func binding(e *Endpoint) []byte { return []byte(e.ID + "\x00" + e.Tenant) }

func (r Keyring) seal(e *Endpoint, s Secrets) (Sealed, error) {
	plain, err := model.Marshal(s)
	if err != nil {
		return Sealed{}, err
	}
	aead, err := r[0].aead()
	if err != nil {
		return Sealed{}, err
	}
	return Sealed{KeyID: r[0].ID(), Box: aead.Seal(nil, nil, plain, binding(e))}, nil
}

// Open unseals an endpoint's secrets with its region's keyring.
func (r Keyring) Open(e *Endpoint) (Secrets, error) {
	key, ok := r.Find(e.Sealed.KeyID)
	if !ok {
		return Secrets{}, fmt.Errorf("the secrets of %s are %w (%s)", e.ID, ErrWrongKey, e.Sealed.KeyID)
	}
	aead, err := key.aead()
	if err != nil {
		return Secrets{}, err
	}
	plain, err := aead.Open(nil, nil, e.Sealed.Box, binding(e))
	if err != nil {
		return Secrets{}, fmt.Errorf("the secrets of %s are damaged: %w", e.ID, err)
	}
	return model.Unmarshal[Secrets](plain)
}
