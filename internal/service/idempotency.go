package service

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"time"
	"unicode/utf8"
)

// IdempotencyField is the field that a refusal names when the key is at fault.
const IdempotencyField = "Idempotency-Key"

const (
	maxIdempotencyKey  = 1024
	defaultOnceTimeout = 30 * time.Second
)

// Idempotent is a request that its caller may send more than once.
type Idempotent struct {
	// Key is the caller's name for the request. If it is empty, nothing is remembered.
	Key string
	// Route tells apart the requests that may share a key, such as by their path.
	Route string
	// Body must be the same in every repeat. Leave it nil to take any.
	Body []byte
	// Timeout bounds the operation. Default: 30 seconds.
	Timeout time.Duration
	// Harmless says that running the operation twice has the effect of running it once. A repeat
	// then does not wait for a first request that is unfinished, or whose hub has died.
	Harmless bool
}

// Once runs an operation, unless a request with the same token, key and route has succeeded on any
// hub: then it returns that request's result, and replayed is set. The result is kept as JSON,
// encrypted. A failure is not kept. Check what the principal may do before calling Once.
//
// With a key, the operation is not cancelled with ctx. A caller that has stopped waiting is the one
// most likely to send the request again, and must then find its result.
func Once[T any](ctx context.Context, s *Service, by Principal, req Idempotent, run func(context.Context) (T, error)) (result T, replayed bool, err error) {
	if req.Key == "" {
		result, err = run(ctx)
		return result, false, err
	}
	if err := CheckIdempotencyKey(req.Key); err != nil {
		return result, false, err
	}
	timeout := cmp.Or(req.Timeout, defaultOnceTimeout)
	ctx = context.WithoutCancel(ctx)
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	slot := s.idempotencySlot(by, req)
	earlier, err := slot.claim(limited, time.Now().Add(timeout))
	if err != nil {
		return result, false, err
	}
	if earlier != nil {
		err = json.Unmarshal(earlier, &result)
		return result, true, err
	}

	result, err = run(limited)
	var storeErr error
	if err == nil {
		storeErr = keepResult(ctx, slot, result)
	} else {
		storeErr = slot.release(ctx)
	}
	// The caller still gets the operation's own outcome, which may hold a secret that is shown once.
	if storeErr != nil {
		s.cfg.Log.Warn("cannot store the outcome of a request with an idempotency key", "error", storeErr)
	}
	return result, false, err
}

func keepResult[T any](ctx context.Context, slot *idempotencySlot, result T) error {
	encoded, err := json.Marshal(result)
	if err != nil {
		return err
	}
	return slot.finish(ctx, encoded)
}

// CheckIdempotencyKey refuses a key that is too long, or is not one line of text.
func CheckIdempotencyKey(key string) error {
	if !utf8.ValidString(key) {
		return invalid(IdempotencyField, "is not UTF-8").WithHint("use a UUID")
	}
	return checkLine(IdempotencyField, key, maxIdempotencyKey)
}

func (s *Service) idempotencySlot(by Principal, req Idempotent) *idempotencySlot {
	// A result may hold a secret, so only the token that asked for it can get it again.
	var token string
	if by.token != nil {
		token = by.token.Hash
	}
	identity := sha256.Sum256(fmt.Appendf(nil, "%q%q%q", token, req.Route, req.Key))
	name := hex.EncodeToString(identity[:16])
	body := sha256.Sum256(req.Body)
	return &idempotencySlot{
		store:    s.deps.Broker.Idempotency,
		sealer:   s.deps.Registry.Sealer(name),
		name:     name,
		body:     body[:16],
		harmless: req.Harmless,
	}
}
