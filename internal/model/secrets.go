package model

import "log/slog"

// Secrets is the part of an endpoint that is sealed at rest.
type Secrets struct {
	// URL is as the owner wrote it.
	URL string `json:"url"`
	// Keys holds the secret of each of the endpoint's Keys, by id.
	Keys    map[string]string `json:"keys,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
	Auth    Auth              `json:"auth,omitzero"`
}

// LogValue keeps secrets out of logs.
func (Secrets) LogValue() slog.Value { return slog.StringValue("[sealed]") }

// Auth is how Outrider and a subscriber prove themselves to each other.
type Auth struct {
	Username string  `json:"username,omitempty"`
	Password string  `json:"password,omitempty"`
	Bearer   string  `json:"bearer,omitempty"`
	OAuth2   *OAuth2 `json:"oauth2,omitempty"`
	// These three are PEM. CA replaces the system's roots.
	ClientCert string `json:"client_cert,omitempty"`
	ClientKey  string `json:"client_key,omitempty"`
	CA         string `json:"ca,omitempty"`
}

// OAuth2 holds client credentials.
type OAuth2 struct {
	TokenURL     string   `json:"token_url"`
	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"`
	Scopes       []string `json:"scopes,omitempty"`
	Audience     string   `json:"audience,omitempty"`
}

// Sealed is Secrets under AES-256-GCM.
type Sealed struct {
	// KeyID names the region key.
	KeyID string `json:"key_id"`
	Box   []byte `json:"box"`
}
