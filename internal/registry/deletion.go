package registry

import "time"

// Deletion is the job that deletes a tenant. It stays when that is done, because it is what hides the
// tenant's insert-only records from a later tenant of the same name.
type Deletion struct {
	Tenant string    `json:"tenant"`
	At     time.Time `json:"at"`
	// Through is the last event that had been accepted by then.
	Through uint64 `json:"through"`

	// Cleared is set once the tenant's records are gone from the registry, and its events are routed.
	// From then on the name may be used again.
	Cleared bool `json:"cleared,omitempty"`
	// Cursor is where the erasing of its events goes on, newest first, and Erased counts them.
	Cursor     string    `json:"cursor,omitempty"`
	Erased     uint64    `json:"erased,omitempty"`
	FinishedAt time.Time `json:"finished_at,omitzero"`
}

// Deletions is the collection of each tenant's latest deletion, by tenant.
func (r *Registry) Deletions() *Collection[Deletion] { return r.deletions }

// Deletion returns a tenant's latest deletion from memory, or the zero Deletion.
func (r *Registry) Deletion(tenant string) Deletion {
	if r.deletions.Len() > 0 {
		if d, err := r.deletions.Get(tenant); err == nil {
			return *d
		}
	}
	return Deletion{}
}
