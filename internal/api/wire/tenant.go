package wire

import "time"

// TenantInput replaces a tenant's settings.
type TenantInput struct {
	Name     string            `json:"name,omitempty" doc:"For display."`
	Metadata map[string]string `json:"metadata,omitempty"`
	Limits   TenantLimits      `json:"limits,omitzero"`
}

// TenantLimits bounds what a tenant may use. A limit that is absent or zero does not apply.
type TenantLimits struct {
	EventsPerSecond float64 `json:"events_per_second,omitempty"`
	Endpoints       int     `json:"endpoints,omitempty" doc:"Default: the hub's --max-endpoints."`
	QueuedBytes     int64   `json:"queued_bytes,omitempty" doc:"The bytes of the events that wait, once for each endpoint."`
}

// TenantSettings is a tenant's name, metadata and limits.
type TenantSettings struct {
	ID        string            `json:"id" doc:"As in the path."`
	Name      string            `json:"name,omitempty"`
	Metadata  map[string]string `json:"metadata,omitempty"`
	Limits    TenantLimits      `json:"limits"`
	Endpoints int               `json:"endpoints" doc:"How many it has."`
	CreatedAt time.Time         `json:"created_at,omitzero" doc:"Absent until the settings are first stored."`
	UpdatedAt time.Time         `json:"updated_at,omitzero"`
}

// Deletion is the progress of a tenant's deletion.
type Deletion struct {
	Tenant     string    `json:"tenant"`
	State      string    `json:"state" enum:"running,done"`
	Erased     uint64    `json:"erased" doc:"Events whose payloads have been erased so far."`
	CreatedAt  time.Time `json:"created_at"`
	FinishedAt time.Time `json:"finished_at,omitzero"`
}

// ContactInput asks an address to confirm that it wants a tenant's notices.
type ContactInput struct {
	Email string `json:"email"`
}

// Contact is an address that is told when a tenant's endpoints fail.
type Contact struct {
	ID        string    `json:"id"`
	Email     string    `json:"email"`
	Confirmed bool      `json:"confirmed" doc:"Until it is, the address gets nothing more."`
	CreatedAt time.Time `json:"created_at"`
}
