package signature

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	secretPrefix  = "whsec_"
	privatePrefix = "whsk_"
	publicPrefix  = "whpk_"

	minKeyBytes, maxKeyBytes   = 24, 64 // as Standard Webhooks sets them
	maxSvixKeyBytes            = 75
	minTextBytes, maxTextBytes = 16, 256
	minDistinctBytes           = 6
)

// Generate returns a new random secret: whsk_ and a private key for Ed25519, and otherwise whsec_
// and 32 bytes, in base64.
func Generate(scheme Scheme) (secret string, err error) {
	if err := scheme.check(); err != nil {
		return "", err
	}
	key := make([]byte, 32)
	if _, err := rand.Read(key); err != nil {
		return "", fmt.Errorf("generate a secret: %w", err)
	}
	if scheme == Ed25519 {
		return privatePrefix + base64.StdEncoding.EncodeToString(ed25519.NewKeyFromSeed(key)), nil
	}
	return secretPrefix + base64.StdEncoding.EncodeToString(key), nil
}

// CheckSecret refuses a signing secret that is malformed, or weak: too short, or made of a few
// repeated bytes. Like every error in this package, the result never quotes the secret.
func CheckSecret(scheme Scheme, secret string) error {
	if err := scheme.check(); err != nil {
		return err
	}
	if secret != strings.TrimSpace(secret) || !utf8.ValidString(secret) || strings.ContainsFunc(secret, unicode.IsControl) {
		return errors.New("the secret has a space at one end, a line break or another unprintable character; remove it")
	}
	if scheme == Ed25519 {
		key, err := privateKey(secret)
		if err != nil {
			return err
		}
		return checkStrength(key.Seed(), ed25519.SeedSize, ed25519.SeedSize)
	}
	key, err := hmacKey(scheme.algorithm(), secret)
	if err != nil {
		return err
	}
	switch scheme {
	case Standard:
		return checkStrength(key, minKeyBytes, maxKeyBytes)
	case Svix:
		return checkStrength(key, minKeyBytes, maxSvixKeyBytes)
	}
	return checkStrength([]byte(strings.TrimPrefix(secret, secretPrefix)), minTextBytes, maxTextBytes)
}

func checkStrength(key []byte, least, most int) error {
	if len(key) < least {
		return fmt.Errorf("the secret is too weak: it holds %d bytes and needs at least %d; leave it out to have one generated", len(key), least)
	}
	if len(key) > most {
		return fmt.Errorf("the secret is too long: it holds %d bytes and the limit is %d", len(key), most)
	}
	var seen [256]bool
	distinct := 0
	for _, c := range key {
		if !seen[c] {
			seen[c] = true
			distinct++
		}
	}
	if distinct < minDistinctBytes {
		return errors.New("the secret is too weak: it repeats a few bytes; use random ones, or leave it out to have one generated")
	}
	return nil
}

// PublicKey returns the whpk_ key with which subscribers verify what an Ed25519 secret signs.
func PublicKey(secret string) (string, error) {
	key, err := privateKey(secret)
	if err != nil {
		return "", err
	}
	return publicPrefix + base64.StdEncoding.EncodeToString(key[ed25519.SeedSize:]), nil
}

func hmacKey(scheme Scheme, secret string) ([]byte, error) {
	key := []byte(secret)
	if scheme == Standard {
		if strings.HasPrefix(secret, privatePrefix) || strings.HasPrefix(secret, publicPrefix) {
			return nil, errors.New("a whsk_ or whpk_ key belongs to the ed25519 scheme; the standard scheme takes a whsec_ secret")
		}
		var err error
		if key, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, secretPrefix)); err != nil {
			return nil, fmt.Errorf("the secret is malformed: the standard scheme takes whsec_ and %d to %d bytes in padded base64", minKeyBytes, maxKeyBytes)
		}
	}
	if len(key) == 0 {
		return nil, errors.New("the secret is empty")
	}
	return key, nil
}

// privateKey reads a seed, alone or followed by its public key: both layouts are in use.
func privateKey(secret string) (ed25519.PrivateKey, error) {
	text, ok := strings.CutPrefix(secret, privatePrefix)
	raw, err := base64.StdEncoding.DecodeString(text)
	if !ok || err != nil || len(raw) != ed25519.SeedSize && len(raw) != ed25519.PrivateKeySize {
		return nil, errors.New("the secret is malformed: an ed25519 private key is whsk_ and 32 or 64 bytes in padded base64")
	}
	key := ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize])
	if len(raw) == ed25519.PrivateKeySize && !key.Equal(ed25519.PrivateKey(raw)) {
		return nil, errors.New("the secret is malformed: the second half of an ed25519 private key must be the public key of the first")
	}
	return key, nil
}

// publicKey reads a public key, or derives it from a private one.
func publicKey(text string) (ed25519.PublicKey, error) {
	if strings.HasPrefix(text, privatePrefix) {
		key, err := privateKey(text)
		if err != nil {
			return nil, err
		}
		return ed25519.PublicKey(key[ed25519.SeedSize:]), nil
	}
	text, ok := strings.CutPrefix(text, publicPrefix)
	raw, err := base64.StdEncoding.DecodeString(text)
	if !ok || err != nil || len(raw) != ed25519.PublicKeySize {
		return nil, errors.New("the key is malformed: an ed25519 public key is whpk_ and 32 bytes in padded base64")
	}
	return raw, nil
}
