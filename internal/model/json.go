package model

import (
	"encoding/json"
	"errors"
	"fmt"
)

// ErrNewerFormat reports data written by a later release. Waiting does not cure it.
var ErrNewerFormat = errors.New("stored by a newer release of Outrider; run that release or a later one")

// The versions of records that are stored as JSON. A release may add members without raising
// one; it rises when an older release would misread a record.
const (
	jsonFormat = 1
	// RosterFormat is higher so that processes which know no lanes cannot take a lease.
	RosterFormat = 2
)

type versioned[T any] struct {
	Version int `json:"v"`
	Record  T   `json:"record"`
}

// Marshal encodes a record with the version of its format.
func Marshal[T any](record T) ([]byte, error) { return MarshalVersion(record, jsonFormat) }

// MarshalVersion is Marshal for a record whose format has changed.
func MarshalVersion[T any](record T, version int) ([]byte, error) {
	return json.Marshal(versioned[T]{version, record})
}

// Unmarshal undoes Marshal.
func Unmarshal[T any](data []byte) (T, error) { return UnmarshalVersion[T](data, jsonFormat) }

// UnmarshalVersion reads a record of the given version or an earlier one.
func UnmarshalVersion[T any](data []byte, version int) (T, error) {
	var v versioned[T]
	err := json.Unmarshal(data, &v)
	if v.Version > version {
		err = ErrNewerFormat
	} else if err == nil && v.Version < 1 {
		err = errors.New("no format version")
	}
	if err != nil {
		return v.Record, fmt.Errorf("read a %T record: %w", v.Record, err)
	}
	return v.Record, nil
}
