package registry

import "time"

// Topic offers some of a tenant's events to WebSub subscribers.
type Topic struct {
	Tenant string `json:"tenant"`
	Name   string `json:"name"`
	// EventTypes selects events by the same patterns as an endpoint's EventTypes.
	EventTypes []string `json:"event_types,omitempty"`
	// Public lets anyone read and subscribe, without the tenant's token.
	Public    bool      `json:"public,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`
}

// TopicName is a topic's name in Topics. It is unambiguous because no tenant's name has a slash.
func TopicName(tenant, name string) string { return tenant + "/" + name }

// Topics is the collection of every tenant's topics, by TopicName.
func Topics(r *Registry) *Collection[Topic] { return NewCollection[Topic](r, "topic") }
