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

// Keyring is a list of keys. The first is used to encrypt, and any of them to decrypt.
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

// binding is the additional data that ties encrypted secrets to their endpoint, so that they cannot be
// decrypted in another endpoint's record.
func binding(e *model.Endpoint) []byte { return []byte(e.ID + "\x00" + e.Tenant) }

func (r Keyring) seal(e *model.Endpoint, s model.Secrets) (model.Sealed, error) {
	plain, err := model.Marshal(s)
	if err != nil {
		return model.Sealed{}, err
	}
	aead, err := r[0].aead()
	if err != nil {
		return model.Sealed{}, err
	}
	return model.Sealed{KeyID: r[0].ID(), Box: aead.Seal(nil, nil, plain, binding(e))}, nil
}

// Open unseals an endpoint's secrets with its region's keyring.
func (r Keyring) Open(e *model.Endpoint) (model.Secrets, error) {
	key, ok := r.Find(e.Sealed.KeyID)
	if !ok {
		return model.Secrets{}, fmt.Errorf("the secrets of %s are %w (%s)", e.ID, ErrWrongKey, e.Sealed.KeyID)
	}
	aead, err := key.aead()
	if err != nil {
		return model.Secrets{}, err
	}
	plain, err := aead.Open(nil, nil, e.Sealed.Box, binding(e))
	if err != nil {
		return model.Secrets{}, fmt.Errorf("the secrets of %s are damaged: %w", e.ID, err)
	}
	return model.Unmarshal[model.Secrets](plain)
}
