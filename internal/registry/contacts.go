package registry

import "time"

// Contacts is the addresses that are told when a tenant's endpoints fail, and what they have been told.
type Contacts struct {
	Tenant    string    `json:"tenant"`
	Addresses []Contact `json:"addresses,omitempty"`
	// Asked has the times of the last day's requests to confirm.
	Asked []time.Time `json:"asked,omitempty"`
	Told  Told        `json:"told,omitzero"`
}

// Contact is an address.
type Contact struct {
	ID    string `json:"id"`
	Email string `json:"email"`
	// Code is known only to whoever reads the address's mail. It confirms the address, and removes it.
	Code        string    `json:"code"`
	CreatedAt   time.Time `json:"created_at"`
	ConfirmedAt time.Time `json:"confirmed_at,omitzero"`
}

// Told is what a tenant's addresses have been told.
type Told struct {
	// Endpoints is by id.
	Endpoints map[string]ToldOfEndpoint `json:"endpoints,omitempty"`
	// DigestAt is when the last digest of dead letters was made.
	DigestAt time.Time `json:"digest_at,omitzero"`
	// Sent has the times of the last day's notices.
	Sent []time.Time `json:"sent,omitempty"`
}

// ToldOfEndpoint is the latest news of one endpoint.
type ToldOfEndpoint struct {
	// Down is set from the notice of a failure, which went at DownAt, to that of the recovery.
	Down   bool      `json:"down,omitempty"`
	DownAt time.Time `json:"down_at,omitzero"`
	// ExpiryAt is when the last warning went that deliveries will expire.
	ExpiryAt time.Time `json:"expiry_at,omitzero"`
}

// AllContacts is the collection of each tenant's Contacts, by tenant.
func AllContacts(r *Registry) *Collection[Contacts] { return NewCollection[Contacts](r, "contacts") }
