package wire

import "time"

// AuditEntry says who changed what.
type AuditEntry struct {
	At     time.Time `json:"at"`
	Tenant string    `json:"tenant,omitempty" doc:"Absent for a change to tokens or to the catalogue."`
	Actor  Actor     `json:"actor"`
	Action string    `json:"action" doc:"Such as endpoint.updated or key.rotated."`
	Target string    `json:"target,omitempty" doc:"The id or name of what was changed."`
	Detail string    `json:"detail,omitempty" doc:"Such as the names of the settings that changed. Never their values."`
}

// Actor is who made a change.
type Actor struct {
	Role    Role   `json:"role"`
	TokenID string `json:"token_id" doc:"For a portal session, the token that it came from. admin stands for --admin-token."`
	Portal  bool   `json:"portal,omitempty"`
	User    string `json:"user,omitempty" doc:"As the portal link named them."`
}
