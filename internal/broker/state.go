package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// State holds each region's table of endpoint health and retry schedules.
type State site

func endpointKeys(endpoint string) string { return "endpoint." + endpoint + ".>" }
func healthKey(endpoint string) string    { return "endpoint." + endpoint + ".health" }
func retryKey(endpoint string, r *model.Retry) string {
	return "endpoint." + endpoint + ".retry." + strconv.FormatUint(r.Seq, 10) + "." + strconv.FormatUint(r.Round, 10)
}

// Change applies changes to the state of a region's endpoints, in order.
func (s State) Change(ctx context.Context, region string, changes []model.StateChange) error {
	msgs := make([]stream.Put, len(changes))
	for i, c := range changes {
		var err error
		switch m := &msgs[i]; {
		case c.Health != nil:
			m.Key = healthKey(c.Endpoint)
			m.Value, err = model.Marshal(c.Health)
		case c.Over: // the empty value replaces the record, and then expires itself
			m.Key, m.TTL = retryKey(c.Endpoint, c.Retry), "1s"
		default:
			m.Key = retryKey(c.Endpoint, c.Retry)
			m.Value, err = model.Marshal(c.Retry)
		}
		if err != nil {
			return err
		}
	}
	return stateTable(s.accounts, region).Put(ctx, msgs...)
}

// Get reads the stored state of q's endpoint.
func (s State) Get(ctx context.Context, q model.Queue) (model.State, error) {
	var state model.State
	entries, err := stateTable(s.accounts, q.Region).List(ctx, endpointKeys(q.Endpoint))
	if err != nil {
		return state, err
	}
	for _, e := range entries {
		if e.Key == healthKey(q.Endpoint) {
			state.Health, err = readHealth(e)
		} else {
			var r model.Retry
			if r, err = model.Unmarshal[model.Retry](e.Value); err == nil {
				setBack(e, &r.First, &r.Last, &r.Due)
				state.Retries = append(state.Retries, r)
			}
		}
		if errors.Is(err, model.ErrNewerFormat) { // a record that is damaged costs an early attempt
			return model.State{}, err
		}
	}
	return state, nil
}

// readHealth takes a record that is damaged for a healthy endpoint's. The next requests put that right.
func readHealth(e stream.Entry) (model.Health, error) {
	h, err := model.Unmarshal[model.Health](e.Value)
	if err != nil && !errors.Is(err, model.ErrNewerFormat) {
		return model.Health{}, nil
	}
	setBack(e, &h.Since, &h.Probe, &h.Hold, &h.SlowedAt, &h.Paced, &h.Succeeded)
	return h, err
}

// setBack moves a record's times back if it was stored in what is now the future. After the clock
// has been set back, a wait then lasts no longer than it was meant to.
func setBack(e stream.Entry, times ...*time.Time) {
	ahead := time.Until(e.At)
	if ahead < time.Minute {
		return
	}
	for _, t := range times {
		if !t.IsZero() {
			*t = t.Add(-ahead)
		}
	}
}

// Health reads the stored health of q's endpoint.
func (s State) Health(ctx context.Context, q model.Queue) (model.Health, error) {
	e, err := stateTable(s.accounts, q.Region).Get(ctx, healthKey(q.Endpoint))
	if err != nil || len(e.Value) == 0 {
		return model.Health{}, err
	}
	return readHealth(e)
}

// Healths reads the stored health of every endpoint of a region that has one.
func (s State) Healths(ctx context.Context, region string) (map[string]model.Health, error) {
	entries, err := stateTable(s.accounts, region).List(ctx, healthKey("*"))
	if err != nil {
		return nil, err
	}
	healths := make(map[string]model.Health, len(entries))
	for _, e := range entries {
		if healths[strings.Split(e.Key, ".")[1]], err = readHealth(e); err != nil {
			return nil, err
		}
	}
	return healths, nil
}

const sealKey = "seal"

// SetSealKey tells a region's dispatchers which key seals its secrets, so that one started with
// another key can say so.
func (s State) SetSealKey(ctx context.Context, region, id string) error {
	value, err := model.Marshal(id)
	if err != nil {
		return err
	}
	return stateTable(s.accounts, region).Put(ctx, stream.Put{Key: sealKey, Value: value})
}

// SealKey returns what SetSealKey stored, or ErrNotFound if no hub has set the region up.
func (s State) SealKey(ctx context.Context, region string) (string, error) {
	e, err := stateTable(s.accounts, region).Get(ctx, sealKey)
	if errors.Is(err, stream.ErrNoStream) || err == nil && len(e.Value) == 0 {
		return "", stream.ErrNotFound
	}
	if err != nil {
		return "", err
	}
	return model.Unmarshal[string](e.Value)
}

const formatKey = "format"

// Open tells a region's dispatchers that its deliveries are all in the current format, so that they can start.
func (s State) Open(ctx context.Context, region string) error {
	value, err := model.Marshal(stream.Format)
	if err != nil {
		return err
	}
	return stateTable(s.accounts, region).Put(ctx, stream.Put{Key: formatKey, Value: value})
}

// IsOpen reports whether Open has been called for a region.
func (s State) IsOpen(ctx context.Context, region string) (bool, error) {
	e, err := stateTable(s.accounts, region).Get(ctx, formatKey)
	if errors.Is(err, stream.ErrNoStream) || err == nil && len(e.Value) == 0 {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	format, err := model.Unmarshal[int](e.Value)
	if format > stream.Format {
		err = fmt.Errorf("region %s was %w", region, model.ErrNewerFormat)
	}
	return format == stream.Format, err
}

const expiryKey = "expiry"

// SetExpiry tells the hubs how long a region's dispatchers let a delivery be held.
func (s State) SetExpiry(ctx context.Context, region string, expiry time.Duration) error {
	value, err := model.Marshal(expiry)
	if err != nil {
		return err
	}
	return stateTable(s.accounts, region).Put(ctx, stream.Put{Key: expiryKey, Value: value})
}

// Expiry returns what SetExpiry was last given, or 0.
func (s State) Expiry(ctx context.Context, region string) (time.Duration, error) {
	e, err := stateTable(s.accounts, region).Get(ctx, expiryKey)
	if err != nil || len(e.Value) == 0 {
		return 0, err
	}
	return model.Unmarshal[time.Duration](e.Value)
}
