package model

import "time"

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
	// Hold is the end of a wait that the subscriber asked for.
	Hold time.Time `json:"hold,omitzero"`
	// SlowedTo is the requests a second that back-pressure brought the endpoint down to, at SlowedAt.
	SlowedTo float64   `json:"slowed_to,omitempty"`
	SlowedAt time.Time `json:"slowed_at,omitzero"`
	// Paced is the earliest next request under a rate limit of one a second or less.
	Paced time.Time `json:"paced,omitzero"`
	// Succeeded is the time of a recent success. It is kept only while deliveries are retrying.
	Succeeded time.Time `json:"succeeded,omitzero"`
}

// Slowed returns SlowedTo, or 0 if that is so old that the rate has risen again.
func (h *Health) Slowed(now time.Time) float64 {
	if now.Sub(h.SlowedAt) > time.Minute {
		return 0
	}
	return h.SlowedTo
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
	// Refused describes the last answer if that was a 401, 403 or 404.
	Refused string `json:"refused,omitempty"`
	// BatchLimit, if set, is the largest batch that the delivery may go in, because a larger one has failed.
	BatchLimit int `json:"batch_limit,omitempty"`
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
