package model

import "time"

// OutboxReport is what one relay says of one outbox. It lapses half a minute after it is written.
type OutboxReport struct {
	// Outbox names the database and table, without a password.
	Outbox string `json:"outbox"`
	// Relay tells the relays of one outbox apart.
	Relay string `json:"relay"`
	Mode  string `json:"mode"`
	// Active is false for a relay that stands by.
	Active   bool          `json:"active"`
	Waiting  int64         `json:"waiting"`
	Oldest   time.Duration `json:"oldest"`
	Rejected int64         `json:"rejected"`
	// RejectedRows are the oldest few of them.
	RejectedRows []RejectedRow `json:"rejected_rows,omitempty"`
	// SlotLag is the bytes of log that the replication slot holds back.
	SlotLag int64     `json:"slot_lag,omitempty"`
	Error   string    `json:"error,omitempty"`
	At      time.Time `json:"at"`
}

// RejectedRow is a row that a relay has set aside, without its data.
type RejectedRow struct {
	ID     string    `json:"id"`
	Tenant string    `json:"tenant"`
	Type   string    `json:"type"`
	Reason string    `json:"reason"`
	At     time.Time `json:"at"`
}
