package wire

import "time"

// Role is what a token may do.
type Role string

// An admin may do everything. An app may post events and manage any tenant but the system's, and
// reaches no tokens or settings. A viewer may read what an admin can, apart from tokens and secrets.
// A publisher may post events. A tenant may manage that tenant's endpoints and read its history. A
// poller may pull from one endpoint. All may read the catalogue.
const (
	RoleAdmin     Role = "admin"
	RoleApp       Role = "app"
	RoleViewer    Role = "viewer"
	RolePublisher Role = "publisher"
	RoleTenant    Role = "tenant"
	RolePoller    Role = "poller"
)

// TokenInput asks for a token.
type TokenInput struct {
	Role        Role      `json:"role" enum:"admin,app,viewer,publisher,tenant,poller"`
	Tenant      string    `json:"tenant,omitempty" doc:"Required for the roles tenant and poller. It confines a publisher or a viewer."`
	EndpointID  string    `json:"endpoint_id,omitempty" doc:"The one endpoint that a poller pulls from. It turns the role tenant into poller."`
	Description string    `json:"description,omitempty"`
	RateLimit   float64   `json:"rate_limit,omitempty" doc:"Requests a second on each hub. Default: the hub's setting."`
	ExpiresAt   time.Time `json:"expires_at,omitzero"`
	ExpiresIn   Duration  `json:"expires_in,omitzero" doc:"Instead of expires_at."`
}

// Token is an API token.
type Token struct {
	ID          string    `json:"id"`
	Token       string    `json:"token,omitempty" doc:"Only in the answer that made it."`
	Role        Role      `json:"role"`
	Tenant      string    `json:"tenant,omitempty"`
	EndpointID  string    `json:"endpoint_id,omitempty"`
	Description string    `json:"description,omitempty"`
	RateLimit   float64   `json:"rate_limit,omitempty"`
	CreatedAt   time.Time `json:"created_at"`
	ExpiresAt   time.Time `json:"expires_at,omitzero"`
}

// PortalLinkInput asks for a link to the portal.
type PortalLinkInput struct {
	ExpiresIn Duration `json:"expires_in,omitzero" doc:"Default 15m, at most 7d."`
	Theme     string   `json:"theme,omitempty" enum:"auto,light,dark" doc:"Default: auto, which follows the browser."`
	ReadOnly  bool     `json:"read_only,omitempty" doc:"The session can look, and change nothing."`
	ReturnURL string   `json:"return_url,omitempty" doc:"Where the portal leads back to, also once the link or its session has expired."`
	User      string   `json:"user,omitempty" doc:"Your name for the person, which the audit log records with their changes."`
}

// PortalLink opens the portal for one tenant.
type PortalLink struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}
