package broker

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
)

func endpointKeys(endpoint string) string { return "endpoint." + endpoint + ".>" }
func healthKey(endpoint string) string    { return "endpoint." + endpoint + ".health" }
func retryKey(endpoint string, r *model.Retry) string {
	return "endpoint." + endpoint + ".retry." + strconv.FormatUint(r.Seq, 10) + "." + strconv.FormatUint(r.Round, 10)
}

// ChangeState applies changes to the state of a region's endpoints, in order.
func (b *Broker) ChangeState(ctx context.Context, region string, changes []model.StateChange) error {
	t := b.stateTable(region)
	msgs := make([]outgoing, len(changes))
	for i, c := range changes {
		var err error
		switch m := &msgs[i]; {
		case c.Health != nil:
			m.subject = t.prefix + healthKey(c.Endpoint)
			m.body, err = model.Marshal(c.Health)
		case c.Over: // the empty value replaces the record, and then expires itself
			m.subject, m.ttl = t.prefix+retryKey(c.Endpoint, c.Retry), "1s"
		default:
			m.subject = t.prefix + retryKey(c.Endpoint, c.Retry)
			m.body, err = model.Marshal(c.Retry)
		}
		if err != nil {
			return err
		}
	}
	return b.appendInOrder(ctx, t.stream, msgs)
}

// State reads the stored state of q's endpoint.
func (b *Broker) State(ctx context.Context, q model.Queue) (model.State, error) {
	var state model.State
	entries, err := b.stateTable(q.Region).list(ctx, endpointKeys(q.Endpoint))
	if err != nil {
		return state, err
	}
	for _, e := range entries {
		if e.Key == healthKey(q.Endpoint) {
			state.Health, err = model.Unmarshal[model.Health](e.Value)
		} else {
			var r model.Retry
			r, err = model.Unmarshal[model.Retry](e.Value)
			state.Retries = append(state.Retries, r)
		}
		if err != nil {
			return model.State{}, err
		}
	}
	return state, nil
}

// Health reads the stored health of q's endpoint.
func (b *Broker) Health(ctx context.Context, q model.Queue) (model.Health, error) {
	e, err := b.stateTable(q.Region).Get(ctx, healthKey(q.Endpoint))
	if err != nil || len(e.Value) == 0 {
		return model.Health{}, err
	}
	return model.Unmarshal[model.Health](e.Value)
}

// Healths reads the stored health of every endpoint of a region that has one.
func (b *Broker) Healths(ctx context.Context, region string) (map[string]model.Health, error) {
	entries, err := b.stateTable(region).list(ctx, healthKey("*"))
	if err != nil {
		return nil, err
	}
	healths := make(map[string]model.Health, len(entries))
	for _, e := range entries {
		if healths[strings.Split(e.Key, ".")[1]], err = model.Unmarshal[model.Health](e.Value); err != nil {
			return nil, err
		}
	}
	return healths, nil
}

const sealKey = "seal"

// SetSealKey tells a region's dispatchers which key seals its secrets, so that one started with
// another key can say so.
func (b *Broker) SetSealKey(ctx context.Context, region, id string) error {
	t := b.stateTable(region)
	value, err := model.Marshal(id)
	if err != nil {
		return err
	}
	return b.appendInOrder(ctx, t.stream, []outgoing{{subject: t.prefix + sealKey, body: value}})
}

// SealKey returns what SetSealKey stored, or ErrNotFound if no hub has set the region up.
func (b *Broker) SealKey(ctx context.Context, region string) (string, error) {
	e, err := b.stateTable(region).Get(ctx, sealKey)
	if errors.Is(err, ErrNoStream) || err == nil && len(e.Value) == 0 {
		return "", ErrNotFound
	}
	if err != nil {
		return "", err
	}
	return model.Unmarshal[string](e.Value)
}
