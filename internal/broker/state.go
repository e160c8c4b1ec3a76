package broker

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"
)

// Health is what an endpoint's answers have made of it. Its dispatcher writes it on each change.
// The zero value is a healthy endpoint.
type Health struct {
	// Resumes, Edits and Target copy the endpoint's, to tell what its owner has done since.
	Resumes uint64 `json:"resumes,omitempty"`
	Edits   uint64 `json:"edits,omitempty"`
	Target  uint64 `json:"target,omitempty"`

	Suspended bool   `json:"suspended,omitempty"`
	Disabled  bool   `json:"disabled,omitempty"`
	Open      bool   `json:"breaker_open,omitempty"`
	Reason    string `json:"reason,omitempty"`
	// Since is when the endpoint stopped taking deliveries.
	Since time.Time `json:"since,omitzero"`
	// Probe is when a suspended endpoint or an open breaker is next tried, after waiting Wait.
	Probe time.Time     `json:"probe,omitzero"`
	Wait  time.Duration `json:"wait,omitempty"`
	// Hold is the end of a Retry-After.
	Hold time.Time `json:"hold,omitzero"`
	// Paced is the earliest next request under a rate limit of one a second or less.
	Paced time.Time `json:"paced,omitzero"`
	// Succeeded is the time of a recent success. It is kept only while deliveries are retrying.
	Succeeded time.Time `json:"succeeded,omitzero"`
}

// Retry is the schedule of a delivery that has failed. A consumer forgets; this does not.
type Retry struct {
	Seq   uint64 `json:"seq"`
	Round uint64 `json:"round,omitempty"`
	// Attempts counts requests over all rounds, and Failures the waits of the schedule that are used.
	Attempts int `json:"attempts"`
	Failures int `json:"failures"`
	// First is when the first attempt of this round began, and Last when the latest ended.
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
	Due   time.Time `json:"due,omitzero"`
}

// State is the stored state of one endpoint's deliveries.
type State struct {
	Health  Health
	Retries []Retry
}

// StateChange is a write to an endpoint's State.
type StateChange struct {
	Endpoint string  `json:"endpoint"`
	Health   *Health `json:"health,omitempty"`
	Retry    *Retry  `json:"retry,omitempty"`
	// Over says that Retry is to be removed.
	Over bool `json:"over,omitempty"`
}

func endpointKeys(endpoint string) string { return "endpoint." + endpoint + ".>" }
func healthKey(endpoint string) string    { return "endpoint." + endpoint + ".health" }
func retryKey(endpoint string, r *Retry) string {
	return "endpoint." + endpoint + ".retry." + strconv.FormatUint(r.Seq, 10) + "." + strconv.FormatUint(r.Round, 10)
}

// ChangeState applies changes to the state of a region's endpoints, in order.
func (b *Broker) ChangeState(ctx context.Context, region string, changes []StateChange) error {
	t := b.stateTable(region)
	msgs := make([]outgoing, len(changes))
	for i, c := range changes {
		var err error
		switch m := &msgs[i]; {
		case c.Health != nil:
			m.subject = t.prefix + healthKey(c.Endpoint)
			m.body, err = Marshal(c.Health)
		case c.Over: // the empty value replaces the record, and then expires itself
			m.subject, m.ttl = t.prefix+retryKey(c.Endpoint, c.Retry), "1s"
		default:
			m.subject = t.prefix + retryKey(c.Endpoint, c.Retry)
			m.body, err = Marshal(c.Retry)
		}
		if err != nil {
			return err
		}
	}
	return b.appendInOrder(ctx, t.stream, msgs)
}

// State reads the stored state of q's endpoint.
func (b *Broker) State(ctx context.Context, q Queue) (State, error) {
	var state State
	entries, err := b.stateTable(q.Region).list(ctx, endpointKeys(q.Endpoint))
	if err != nil {
		return state, err
	}
	for _, e := range entries {
		if e.Key == healthKey(q.Endpoint) {
			state.Health, err = Unmarshal[Health](e.Value)
		} else {
			var r Retry
			r, err = Unmarshal[Retry](e.Value)
			state.Retries = append(state.Retries, r)
		}
		if err != nil {
			return State{}, err
		}
	}
	return state, nil
}

// Health reads the stored health of q's endpoint.
func (b *Broker) Health(ctx context.Context, q Queue) (Health, error) {
	e, err := b.stateTable(q.Region).Get(ctx, healthKey(q.Endpoint))
	if err != nil || len(e.Value) == 0 {
		return Health{}, err
	}
	return Unmarshal[Health](e.Value)
}

// Healths reads the stored health of every endpoint of a region that has one.
func (b *Broker) Healths(ctx context.Context, region string) (map[string]Health, error) {
	entries, err := b.stateTable(region).list(ctx, healthKey("*"))
	if err != nil {
		return nil, err
	}
	healths := make(map[string]Health, len(entries))
	for _, e := range entries {
		if healths[strings.Split(e.Key, ".")[1]], err = Unmarshal[Health](e.Value); err != nil {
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
	value, err := Marshal(id)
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
	return Unmarshal[string](e.Value)
}
