package model

import "time"

// AuditEntry records who changed what. It holds names and ids, and no setting's value.
type AuditEntry struct {
	At time.Time `json:"at"`
	// Tenant is empty for a change that is the operator's alone.
	Tenant string `json:"tenant,omitempty"`
	Actor  Actor  `json:"actor"`
	Action string `json:"action"`
	Target string `json:"target,omitempty"`
	Detail string `json:"detail,omitempty"`
	// Position is its sequence in the stream.
	Position uint64 `json:"-"`
}

// Actor is who made a change.
type Actor struct {
	Role    string `json:"role"`
	TokenID string `json:"token_id"`
	Portal  bool   `json:"portal,omitempty"`
	User    string `json:"user,omitempty"`
}
