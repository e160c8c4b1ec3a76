package wire

import "time"

// Masked stands for a password or a header's value. Sent back, it keeps what is stored.
const Masked = "***"

// EndpointInput creates or changes an endpoint.
type EndpointInput struct {
	URL             Opt[string]            `json:"url,omitzero" doc:"Required on creation, unless mode is poll. user:pass@ becomes Basic authentication."`
	UID             Opt[string]            `json:"uid,omitzero" doc:"Your own name for it, unique in the tenant, which a path takes in place of the id. 1 to 256 of A-Z a-z 0-9 - _ and the full stop."`
	EventTypes      Opt[[]string]          `json:"event_types,omitzero" doc:"Names, or prefixes such as order.*. Default: all."`
	Filter          Opt[string]            `json:"filter,omitzero" doc:"CEL over the attributes and data."`
	APIVersion      Opt[string]            `json:"api_version,omitzero" doc:"Takes events whose apiversion equals it, or that have none."`
	Format          Opt[string]            `json:"format,omitzero" doc:"structured (default), binary, or plain for the data alone."`
	Transform       Opt[string]            `json:"transform,omitzero" doc:"CEL whose value is the body; null skips the delivery. Or a preset: slack, discord or teams."`
	ContentType     Opt[string]            `json:"content_type,omitzero" doc:"Of a transform's body. Default: application/json, or text/plain for a string."`
	Batch           Opt[BatchInput]        `json:"batch,omitzero" doc:"Sends JSON arrays of deliveries. null turns that off."`
	Mode            Opt[string]            `json:"mode,omitzero" doc:"push (default), or poll for a subscriber that pulls its deliveries and has no URL."`
	Signature       Opt[string]            `json:"signature,omitzero" doc:"standard (default), svix, ed25519, stripe, github, or hmac for a scheme of your own."`
	SignatureHeader Opt[string]            `json:"signature_header,omitzero" doc:"Renames the header of the stripe and github schemes."`
	HMAC            Opt[HMAC]              `json:"hmac,omitzero" doc:"The scheme, if signature is hmac. Replaced whole."`
	HeaderPrefix    Opt[string]            `json:"header_prefix,omitzero" doc:"Renames the Outrider-* headers: Acme gives Acme-Event-Type."`
	UserAgent       Opt[string]            `json:"user_agent,omitzero" doc:"Default: Outrider and its version."`
	Secret          Opt[string]            `json:"secret,omitzero" doc:"Default: 32 random bytes. A change is a rotation with 24h of overlap."`
	Headers         Opt[map[string]string] `json:"headers,omitzero" doc:"Static headers, replaced whole. The value *** keeps the stored one."`
	Auth            Opt[AuthInput]         `json:"auth,omitzero"`
	Timeout         Opt[Duration]          `json:"timeout,omitzero" doc:"Of the whole exchange: default 10s, at most 60s. With poll, the time to acknowledge: default 30s."`
	MaxConcurrency  Opt[int]               `json:"max_concurrency,omitzero" doc:"Default 10, at most 1000. With poll, the most deliveries that await an acknowledgement: default 1000."`
	RateLimit       Opt[float64]           `json:"rate_limit,omitzero" doc:"Requests a second. Default: none."`
	RetrySchedule   Opt[[]Duration]        `json:"retry_schedule,omitzero" doc:"The waits between attempts. An empty list means one attempt."`
	RetryAll        Opt[bool]              `json:"retry_all,omitzero" doc:"Retry every failure but 410."`
	Breaker         Opt[BreakerInput]      `json:"breaker,omitzero"`
	Ordered         Opt[bool]              `json:"ordered,omitzero" doc:"One at a time for each partitionkey, else subject."`
	OrderedWindow   Opt[int]               `json:"ordered_window,omitzero" doc:"With ordered, how many results of one key may await recording. A takeover may repeat that many, in order. Default 1, at most 1000."`
	Region          Opt[string]            `json:"region,omitzero" doc:"Which dispatchers send it."`
	Verify          Opt[bool]              `json:"verify,omitzero" doc:"Send nothing before the CloudEvents handshake."`
	Description     Opt[string]            `json:"description,omitzero"`
	Metadata        Opt[map[string]string] `json:"metadata,omitzero" doc:"Replaced whole."`
}

// HMAC describes a signature scheme. Its key is the whole text of the endpoint's secret.
type HMAC struct {
	Header          string `json:"header" doc:"The header that carries the signature."`
	Hash            string `json:"hash,omitempty" doc:"sha256 (default), sha1, sha384 or sha512."`
	Encoding        string `json:"encoding,omitempty" doc:"hex (default), base64, or base64url without padding."`
	Prefix          string `json:"prefix,omitempty" doc:"Text before the signature, such as v0=. It may hold {id} and {timestamp}."`
	Signed          string `json:"signed,omitempty" doc:"What is signed: text with {body} once, and any of {id}, {timestamp} and {url}. Default: {body}."`
	TimestampHeader string `json:"timestamp_header,omitempty" doc:"A header that carries {timestamp}."`
}

// Checked says that an endpoint could be created.
type Checked struct {
	Warnings []string `json:"warnings,omitempty"`
}

// BreakerInput changes the members that it gives.
type BreakerInput struct {
	Failures Opt[int]      `json:"failures,omitzero" doc:"Consecutive failures that open it. Default 10; 0 turns it off."`
	Cooldown Opt[Duration] `json:"cooldown,omitzero" doc:"The first wait. Default 5s."`
}

// BatchInput changes the members that it gives.
type BatchInput struct {
	MaxEvents Opt[int]      `json:"max_events,omitzero" doc:"Default 100, at most 1000."`
	MaxWait   Opt[Duration] `json:"max_wait,omitzero" doc:"How long a delivery waits for others. Default 1s, at most 5m."`
	MaxBytes  Opt[int]      `json:"max_bytes,omitzero" doc:"Of the body. A larger event goes alone. Default 1 MiB, from 1 KiB to 4 MiB."`
}

// Batch is the settings of an endpoint's batches.
type Batch struct {
	MaxEvents int      `json:"max_events"`
	MaxWait   Duration `json:"max_wait"`
	MaxBytes  int      `json:"max_bytes"`
}

// The modes of an endpoint.
const (
	ModePush = "push"
	ModePoll = "poll"
)

// AuthInput changes the members that it gives. Basic, Bearer and OAuth2 replace each other.
type AuthInput struct {
	Basic      Opt[Basic]  `json:"basic,omitzero"`
	Bearer     Opt[string] `json:"bearer,omitzero"`
	OAuth2     Opt[OAuth2] `json:"oauth2,omitzero"`
	ClientCert Opt[string] `json:"client_cert,omitzero" doc:"PEM."`
	ClientKey  Opt[string] `json:"client_key,omitzero" doc:"PEM."`
	CA         Opt[string] `json:"ca,omitzero" doc:"PEM certificates that replace the system's roots."`
}

// Basic is HTTP Basic authentication.
type Basic struct {
	Username string `json:"username"`
	Password string `json:"password,omitempty"`
}

// OAuth2 holds client credentials.
type OAuth2 struct {
	TokenURL     string   `json:"token_url"`
	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"`
	Scopes       []string `json:"scopes,omitempty"`
	Audience     string   `json:"audience,omitempty"`
}

// Endpoint is an endpoint's settings and state.
type Endpoint struct {
	ID              string            `json:"id"`
	UID             string            `json:"uid,omitempty"`
	Tenant          string            `json:"tenant"`
	URL             string            `json:"url" doc:"With any password masked. Empty if mode is poll."`
	Mode            string            `json:"mode" enum:"push,poll"`
	Description     string            `json:"description"`
	Metadata        map[string]string `json:"metadata,omitempty"`
	EventTypes      []string          `json:"event_types" nullable:"false"`
	Filter          string            `json:"filter,omitempty"`
	APIVersion      string            `json:"api_version,omitempty"`
	Format          string            `json:"format"`
	Transform       string            `json:"transform,omitempty"`
	ContentType     string            `json:"content_type,omitempty"`
	Batch           Batch             `json:"batch,omitzero"`
	Signature       string            `json:"signature"`
	SignatureHeader string            `json:"signature_header,omitempty"`
	HMAC            HMAC              `json:"hmac,omitzero"`
	HeaderPrefix    string            `json:"header_prefix,omitempty"`
	UserAgent       string            `json:"user_agent,omitempty"`
	Secret          string            `json:"secret,omitempty" doc:"Only in the answer that made it."`
	PublicKey       string            `json:"public_key,omitempty" doc:"Of the newest ed25519 key."`
	Headers         map[string]string `json:"headers,omitempty" doc:"With every value masked."`
	AuthKinds       []string          `json:"auth_kinds,omitempty" doc:"Of basic, bearer, oauth2, client_cert and ca."`
	Timeout         Duration          `json:"timeout"`
	MaxConcurrency  int               `json:"max_concurrency"`
	RateLimit       float64           `json:"rate_limit,omitempty"`
	RetrySchedule   []Duration        `json:"retry_schedule" nullable:"false"`
	RetryAll        bool              `json:"retry_all"`
	Breaker         Breaker           `json:"breaker"`
	Ordered         bool              `json:"ordered"`
	OrderedWindow   int               `json:"ordered_window"`
	Region          string            `json:"region"`
	MovingTo        string            `json:"moving_to,omitempty" doc:"The new region, until the backlog has moved."`
	Verify          bool              `json:"verify"`
	Topic           string            `json:"topic,omitempty" doc:"Set on a WebSub subscription."`

	State        string    `json:"state" enum:"active,paused,suspended,disabled,unverified"`
	StateReason  string    `json:"state_reason,omitempty"`
	StateSince   time.Time `json:"state_since,omitzero"`
	BreakerState string    `json:"breaker_state" enum:"closed,open,off"`
	NextProbeAt  time.Time `json:"next_probe_at,omitzero" doc:"When a suspended endpoint or an open breaker is next tried."`
	HeldUntil    time.Time `json:"held_until,omitzero" doc:"The end of a wait that the subscriber asked for. A resume or a retry ends it."`
	SlowedTo     float64   `json:"slowed_to,omitempty" doc:"The requests a second that the subscriber's back-pressure has slowed it to, within the last minute."`
	Backlog      uint64    `json:"backlog" doc:"Deliveries that are pending or retrying."`
	OldestAge    Duration  `json:"oldest_age"`
	CreatedAt    time.Time `json:"created_at"`
	UpdatedAt    time.Time `json:"updated_at"`
	Warnings     []string  `json:"warnings,omitempty" doc:"About the change that was just made."`
}

// Breaker is the settings of an endpoint's circuit breaker.
type Breaker struct {
	Failures int      `json:"failures"`
	Cooldown Duration `json:"cooldown"`
}

// KeyInput asks for a rotation.
type KeyInput struct {
	Overlap   Opt[Duration] `json:"overlap,omitzero" doc:"How long the older keys go on signing. Default 24h."`
	Secret    string        `json:"secret,omitempty" doc:"Default: 32 random bytes."`
	ExpiresAt time.Time     `json:"expires_at,omitzero" doc:"Of the new key. An alert is raised 14 days before."`
	ExpiresIn Duration      `json:"expires_in,omitzero" doc:"Instead of expires_at."`
}

// Key is a signing key.
type Key struct {
	ID        string    `json:"id"`
	Secret    string    `json:"secret,omitempty" doc:"Only in the answer that made it."`
	PublicKey string    `json:"public_key,omitempty"`
	Signing   bool      `json:"signing" doc:"Whether requests carry its signature now."`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Warnings  []string  `json:"warnings,omitempty"`
}

// Accepted says that an event is stored.
type Accepted struct {
	ID        string `json:"id"`
	WebhookID string `json:"webhook_id"`
	Duplicate bool   `json:"duplicate"`
}
