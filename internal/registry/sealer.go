package registry

import (
	"crypto/cipher"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// Sealer encrypts one record that only hubs may read, under a key derived from the master key and
// the record's name.
type Sealer struct {
	master Keyring
	name   string
}

// Sealer returns the sealer of a record. No other name opens what it seals.
func (r *Registry) Sealer(name string) Sealer { return Sealer{master: r.cfg.Master, name: name} }

func (s Sealer) aead(master SealKey) (cipher.AEAD, error) {
	return master.derive("outrider record " + s.name).aead()
}

// Seal encrypts plain.
func (s Sealer) Seal(plain []byte) (model.Sealed, error) {
	aead, err := s.aead(s.master[0])
	if err != nil {
		return model.Sealed{}, err
	}
	return model.Sealed{KeyID: s.master[0].ID(), Box: aead.Seal(nil, nil, plain, nil)}, nil
}

// Open undoes Seal. It returns ErrWrongKey if this process lacks the master key that was used.
func (s Sealer) Open(sealed model.Sealed) ([]byte, error) {
	master, ok := s.master.Find(sealed.KeyID)
	if !ok {
		return nil, ErrWrongKey
	}
	aead, err := s.aead(master)
	if err != nil {
		return nil, err
	}
	plain, err := aead.Open(nil, nil, sealed.Box, nil)
	if err != nil {
		return nil, fmt.Errorf("a sealed record is damaged: %w", err)
	}
	return plain, nil
}
