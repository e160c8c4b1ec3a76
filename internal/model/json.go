package model

import (
	"encoding/json"
	"errors"
	"fmt"
)

// ErrNewerFormat reports data written by a later release. Waiting does not cure it.
var ErrNewerFormat = errors.New("stored by a newer release of Outrider; run that release or a later one")

// jsonFormat is the version of every record stored as JSON. A release may add members without
// raising it; it rises when an older release would misread a record.
const jsonFormat = 1

type versioned[T any] struct {
	Version int `json:"v"`
	Record  T   `json:"record"`
}

// Marshal encodes a record with the version of its format.
func Marshal[T any](record T) ([]byte, error) {
	return json.Marshal(versioned[T]{jsonFormat, record})
}

// Unmarshal undoes Marshal.
func Unmarshal[T any](data []byte) (T, error) {
	var v versioned[T]
	err := json.Unmarshal(data, &v)
	if v.Version > jsonFormat {
		err = ErrNewerFormat
	} else if err == nil && v.Version != jsonFormat {
		err = errors.New("no format version")
	}
	if err != nil {
		return v.Record, fmt.Errorf("read a %T record: %w", v.Record, err)
	}
	return v.Record, nil
}
