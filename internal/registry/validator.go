package registry

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/envelope" //nolint:depguard // only for the type of a refusal
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// Validator checks an event's data by the catalogue. A *SchemaError refuses the event. Any other
// error means that the catalogue cannot be read now, and says nothing about the event.
type Validator func(ctx context.Context, event TypedEvent) error

// Validator checks by this view of the catalogue, without I/O.
func (r *Registry) Validator() Validator {
	types := EventTypes(r)
	return func(_ context.Context, event TypedEvent) error {
		if types.Len() == 0 {
			return nil
		}
		t, err := types.Get(event.Attribute("type"))
		if errors.Is(err, ErrNotFound) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read the catalogue: %w", err)
		}
		return t.check(event)
	}
}

const (
	peekFresh = 2 * time.Second
	// peekTypes bounds the cache, since producers choose the names.
	peekTypes = 4096
	// MaxTypeName is the length of the longest name in the catalogue.
	MaxTypeName = 256
)

type peeked struct {
	at       time.Time
	revision uint64
	record   *EventType // nil if there is none
}

// PeekValidator is for a process with no Registry, which may read the table's "type.*" keys only.
// It sees a change to the catalogue within two seconds.
func PeekValidator(b *broker.Broker) Validator {
	var (
		mu    sync.Mutex // guards cache
		cache = map[string]peeked{}
	)
	return func(ctx context.Context, event TypedEvent) error {
		name := event.Attribute("type")
		if len(name) > MaxTypeName {
			return nil
		}
		mu.Lock()
		p := cache[name]
		mu.Unlock()
		if time.Since(p.at) > peekFresh {
			e, err := b.Registry.Peek(ctx, recordKey(typeKind, name))
			if err == nil && e.Revision != p.revision {
				p.record = nil
				if len(e.Value) > 0 {
					p.record, err = model.Unmarshal[*EventType](e.Value)
				}
			}
			if err != nil {
				return fmt.Errorf("read the catalogue: %w", err)
			}
			p.at, p.revision = time.Now(), e.Revision
			mu.Lock()
			if len(cache) >= peekTypes {
				clear(cache)
			}
			cache[name] = p
			mu.Unlock()
		}
		if p.record == nil {
			return nil
		}
		return p.record.check(event)
	}
}

// ForIntake checks an event for a relay or a router, which take an *envelope.Error for a refusal.
func (validate Validator) ForIntake(ev *envelope.Event) error {
	err := validate(context.Background(), ev)
	if fault, ok := errors.AsType[*SchemaError](err); ok {
		return &envelope.Error{Field: fault.Field, Reason: fault.Reason}
	}
	return err
}
