package service

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// twinWait is how long a repeat waits for the first request to finish, and twinPoll how often it looks.
	twinWait = 5 * time.Second
	twinPoll = 50 * time.Millisecond
	// claimMargin is added to an operation's deadline, for storing its result and for clock skew
	// between hubs.
	claimMargin = 10 * time.Second
)

// idempotencyRecord is what is stored, sealed, for one key.
type idempotencyRecord struct {
	// Body is a hash of the request's body.
	Body []byte `json:"body"`
	// Until is set while the request runs. After that time its hub is taken to have died.
	Until  time.Time       `json:"until,omitzero"`
	Result json.RawMessage `json:"result,omitempty"`
}

// idempotencySlot is one request's access to the record of its key.
type idempotencySlot struct {
	store    broker.Idempotency
	sealer   registry.Sealer
	name     string
	body     []byte
	harmless bool

	revision uint64 // of the record as it was last read or written
}

// claim returns the result of an earlier request. If there is none it returns nil, and the caller
// may run the operation until deadline, and must then call finish or release.
func (s *idempotencySlot) claim(ctx context.Context, deadline time.Time) (json.RawMessage, error) {
	mine, err := s.encode(idempotencyRecord{Body: s.body, Until: deadline.Add(claimMargin).UTC()})
	if err != nil {
		return nil, err
	}
	giveUp := time.Now().Add(twinWait)
	// Most keys are new, so the first step is to write and not to read.
	free := true
	for {
		if free {
			s.revision, err = s.store.Claim(ctx, stream.Entry{Key: s.name, Value: mine, Revision: s.revision})
			if !errors.Is(err, stream.ErrConflict) {
				return nil, err
			}
		}
		first, err := s.read(ctx)
		switch {
		case err != nil:
			return nil, err
		case first == nil:
			free = true
		case !bytes.Equal(first.Body, s.body):
			return nil, invalid(IdempotencyField, "was used for a request with another body").
				WithHint("repeat that request exactly, or use a new key")
		case first.Result != nil:
			return first.Result, nil
		default:
			free = s.harmless || time.Now().After(first.Until)
		}
		if time.Now().After(giveUp) {
			return nil, errUnderWay()
		}
		if !free && !retry.Sleep(ctx, twinPoll) {
			return nil, ctx.Err()
		}
	}
}

func errUnderWay() error {
	refusal := Errorf(Conflict, IdempotencyField, "the first request with this key is still under way").WithHint("send it again shortly")
	refusal.RetryAfter = time.Second
	return refusal
}

// finish stores the operation's result.
func (s *idempotencySlot) finish(ctx context.Context, result json.RawMessage) error {
	value, err := s.encode(idempotencyRecord{Body: s.body, Result: result})
	if err != nil {
		return err
	}
	return s.replace(ctx, value)
}

// release frees the key after a failure.
func (s *idempotencySlot) release(ctx context.Context) error { return s.replace(ctx, nil) }

// replace overwrites this request's claim. If a repeat has taken the claim over, the record is left to it.
func (s *idempotencySlot) replace(ctx context.Context, value []byte) error {
	ctx, cancel := context.WithTimeout(ctx, claimMargin)
	defer cancel()
	_, err := s.store.Swap(ctx, stream.Entry{Key: s.name, Value: value, Revision: s.revision})
	if errors.Is(err, stream.ErrConflict) {
		return nil
	}
	return err
}

func (s *idempotencySlot) encode(record idempotencyRecord) ([]byte, error) {
	plain, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	sealed, err := s.sealer.Seal(plain)
	if err != nil {
		return nil, err
	}
	return model.Marshal(sealed)
}

// read returns the stored record, or nil if the key is free.
func (s *idempotencySlot) read(ctx context.Context) (*idempotencyRecord, error) {
	e, err := s.store.Get(ctx, s.name)
	if err != nil {
		return nil, err
	}
	s.revision = e.Revision
	if len(e.Value) == 0 {
		return nil, nil
	}
	sealed, err := model.Unmarshal[model.Sealed](e.Value)
	if err != nil {
		return nil, err
	}
	plain, err := s.sealer.Open(sealed)
	switch {
	case errors.Is(err, registry.ErrWrongKey) && s.harmless:
		return nil, nil
	case errors.Is(err, registry.ErrWrongKey):
		return nil, Errorf(Conflict, IdempotencyField, "was used under another master key, so its answer cannot be read").
			WithHint("look whether the first request took effect, and use a new key if not")
	case err != nil:
		return nil, err
	}
	var record idempotencyRecord
	err = json.Unmarshal(plain, &record)
	return &record, err
}
