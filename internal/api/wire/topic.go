package wire

import "time"

// HubPath is the route of the WebSub hub.
const HubPath = "/websub"

// TopicPath is the route of a topic's content. Neither name has a character that needs escaping.
func TopicPath(tenant, name string) string { return HubPath + "/" + tenant + "/" + name }

// Topic offers some of a tenant's events to WebSub subscribers. What was read can be put back as it is.
type Topic struct {
	Name          string    `json:"name,omitempty" doc:"If given, the same as in the path."`
	EventTypes    []string  `json:"event_types" required:"false" doc:"Names, or prefixes such as order.*. Default: all."`
	Public        bool      `json:"public" required:"false" doc:"Let anyone read and subscribe, without a token."`
	URL           string    `json:"url,omitempty" readOnly:"true" doc:"What subscribers give as hub.topic."`
	Hub           string    `json:"hub,omitempty" readOnly:"true"`
	Subscriptions int       `json:"subscriptions" required:"false" readOnly:"true"`
	CreatedAt     time.Time `json:"created_at,omitzero" readOnly:"true"`
	UpdatedAt     time.Time `json:"updated_at,omitzero" readOnly:"true"`
	Warnings      []string  `json:"warnings,omitempty" readOnly:"true" doc:"About the change that was just made."`
}
