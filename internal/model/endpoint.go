package model

import (
	"slices"
	"strings"
	"time"
)

// Format is how an event is laid out in a request.
type Format string

// Structured and Binary are the modes of the CloudEvents HTTP binding. Plain is the event's data
// alone, under its own content type.
const (
	Structured Format = "structured"
	Binary     Format = "binary"
	Plain      Format = "plain"
)

// The defaults of an endpoint's settings.
const (
	defaultSignature   = "standard"
	DefaultTimeout     = 10 * time.Second
	MaxTimeout         = 60 * time.Second
	defaultConcurrency = 10
)

// DefaultSchedule is shared, and must not be changed.
var DefaultSchedule = []time.Duration{5 * time.Second, 30 * time.Second, 2 * time.Minute, 10 * time.Minute,
	30 * time.Minute, 2 * time.Hour, 12 * time.Hour, 24 * time.Hour, 24 * time.Hour}

// Endpoint is where a tenant wants events sent, and how. One that the registry returns is shared
// and must not be changed.
type Endpoint struct {
	ID     string `json:"id"`
	Tenant string `json:"tenant"`
	Region string `json:"region"`
	Shard  int    `json:"shard"`
	// UID is the owner's own name for the endpoint. It is unique in the tenant, and may be empty.
	UID string `json:"uid,omitempty"`
	// URL has any password masked. The whole URL is in Secrets.
	URL         string            `json:"url"`
	Description string            `json:"description,omitempty"`
	Metadata    map[string]string `json:"metadata,omitempty"`

	// EventTypes holds names, and prefixes such as "order.*". Empty means all.
	EventTypes []string `json:"event_types,omitempty"`
	Filter     string   `json:"filter,omitempty"`
	APIVersion string   `json:"api_version,omitempty"`

	Format          Format `json:"format"`
	Signature       string `json:"signature"`
	SignatureHeader string `json:"signature_header,omitempty"`
	// HMAC is set if Signature is SignatureHMAC.
	HMAC HMAC `json:"hmac,omitzero"`
	// HeaderPrefix and UserAgent replace Outrider's own, unless they are empty.
	HeaderPrefix string `json:"header_prefix,omitempty"`
	UserAgent    string `json:"user_agent,omitempty"`
	// Keys is newest first.
	Keys []Key `json:"keys,omitempty"`

	// Transform is a CEL expression, or a preset's name, that makes each body. ContentType, if set, is that body's.
	Transform   string `json:"transform,omitempty"`
	ContentType string `json:"content_type,omitempty"`
	Batch       Batch  `json:"batch,omitzero"`
	// Poll is set if the subscriber pulls its deliveries. The endpoint then has no URL, Timeout is the time
	// to acknowledge a delivery, and MaxConcurrency the most that may await that.
	Poll bool `json:"poll,omitempty"`

	Timeout        time.Duration   `json:"timeout"`
	MaxConcurrency int             `json:"max_concurrency"`
	RateLimit      float64         `json:"rate_limit,omitempty"`
	RetrySchedule  []time.Duration `json:"retry_schedule"`
	RetryAll       bool            `json:"retry_all,omitempty"`
	Breaker        Breaker         `json:"breaker"`
	Ordered        bool            `json:"ordered,omitempty"`
	// OrderedWindow is how many results of one key may await recording, if Ordered. 0 means 1, so read
	// it through Window.
	OrderedWindow int `json:"ordered_window,omitempty"`

	// RetryGone extends RetryAll to the status 410, which otherwise disables the endpoint.
	RetryGone bool `json:"retry_gone,omitempty"`
	// ReadableSecret lets the owner read the signing secret and the headers back through the Svix API.
	// It is set only on creation there.
	ReadableSecret bool `json:"readable_secret,omitempty"`

	// Verify holds deliveries until there is Consent.
	Verify  bool     `json:"verify,omitempty"`
	Consent *Consent `json:"consent,omitempty"`
	// Handshake is set while consent is being sought.
	Handshake *Handshake `json:"handshake,omitempty"`
	// WebSub is set on a WebSub subscription.
	WebSub *WebSub `json:"websub,omitempty"`

	// PausedAt is set while the owner has paused the endpoint.
	PausedAt time.Time `json:"paused_at,omitzero"`
	// Muted is set with PausedAt if no new event is to be queued either. Resuming clears both.
	Muted bool `json:"muted,omitempty"`
	// Abandoned is set once it has stayed disabled for so long that no new event is queued for it. Resuming clears it.
	Abandoned bool `json:"abandoned,omitempty"`
	// Resumes counts the owner's resumes; each wipes the endpoint's health. Edits counts changes,
	// each of which brings the next probe forward. Target counts changes of URL.
	Resumes uint64 `json:"resumes,omitempty"`
	Edits   uint64 `json:"edits,omitempty"`
	Target  uint64 `json:"target,omitempty"`
	// MoveTo is the region to which the router is moving the endpoint and its backlog.
	MoveTo string `json:"move_to,omitempty"`
	// Deleted is set until the router has cancelled the queue. Only the router sees such an endpoint.
	Deleted bool `json:"deleted,omitempty"`

	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`
	Sealed    Sealed    `json:"sealed"`
	// Revision rises with every write to the record.
	Revision uint64 `json:"-"`
}

// Breaker opens after Failures consecutive failures; 0 turns it off.
type Breaker struct {
	Failures int           `json:"failures"`
	Cooldown time.Duration `json:"cooldown"`
}

// Batch has several deliveries sent in one request. The zero value turns that off.
type Batch struct {
	MaxEvents int           `json:"max_events"`
	MaxWait   time.Duration `json:"max_wait"`
	MaxBytes  int           `json:"max_bytes"`
}

// Key describes a signing key. Its secret is in Secrets.
type Key struct {
	ID        string    `json:"id"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// Public is the public half of an Ed25519 key.
	Public string `json:"public,omitempty"`
	// Warned is set once the expiry needs no alert: it has had one, or a rotation caused it.
	Warned bool `json:"warned,omitempty"`
}

// Consent is a subscriber's answer to the CloudEvents handshake.
type Consent struct {
	// Origin is sent with each delivery as WebHook-Request-Origin.
	Origin string `json:"origin"`
	// PerMinute is the granted rate; 0 means any.
	PerMinute int       `json:"per_minute,omitempty"`
	At        time.Time `json:"at"`
}

// Handshake is how far the asking for Consent has come.
type Handshake struct {
	// Round is the endpoint's Edits plus its Resumes when the asking began.
	Round uint64 `json:"round"`
	// Origin is the name that was given to the subscriber.
	Origin string `json:"origin"`
	// Due is when any hub may ask again.
	Due      time.Time `json:"due"`
	Refusals int       `json:"refusals,omitempty"`
	// Failure tells the owner why the last request brought no consent.
	Failure string `json:"failure,omitempty"`
}

// WebSub makes an endpoint a subscription to a topic. It gets each event's data alone, is signed
// only if it has a key, and is never suspended.
type WebSub struct {
	Topic    string    `json:"topic"`
	TopicURL string    `json:"topic_url"`
	HubURL   string    `json:"hub_url"`
	Until    time.Time `json:"until"`
	// WithToken is set if the subscriber showed its tenant's token, which a private topic requires.
	WithToken bool `json:"with_token,omitempty"`
}

// NewEndpoint returns an endpoint with a new id and the default settings.
func NewEndpoint(tenant string) Endpoint {
	id := NewID(EndpointPrefix)
	return Endpoint{
		ID: id, Tenant: tenant, Region: DefaultRegion, Shard: ShardFor(id),
		Format: Structured, Signature: defaultSignature, Timeout: DefaultTimeout, MaxConcurrency: defaultConcurrency,
		RetrySchedule: slices.Clone(DefaultSchedule), Breaker: Breaker{Failures: 10, Cooldown: 5 * time.Second},
	}
}

// Queue is where the endpoint's deliveries wait.
func (e *Endpoint) Queue() Queue {
	return Queue{Region: e.Region, Shard: e.Shard, Endpoint: e.ID}
}

// Batched reports whether each request's body is an array of deliveries.
func (e *Endpoint) Batched() bool { return e.Batch.MaxEvents > 0 }

// PerRequest is the most deliveries in one request.
func (e *Endpoint) PerRequest() int { return max(e.Batch.MaxEvents, 1) }

// Window is OrderedWindow with its default applied.
func (e *Endpoint) Window() int { return max(e.OrderedWindow, 1) }

// LiveKeys returns the keys that sign at now, newest first. If all have expired the newest still
// signs, since an unsigned request would be worse.
func (e *Endpoint) LiveKeys(now time.Time) []Key {
	live := slices.DeleteFunc(slices.Clone(e.Keys), func(k Key) bool { return !k.ExpiresAt.IsZero() && !k.ExpiresAt.After(now) })
	if len(live) == 0 && len(e.Keys) > 0 {
		return e.Keys[:1]
	}
	return live
}

// Rate is the most requests a second: the lower of the owner's limit and the granted one. 0 means any.
func (e *Endpoint) Rate() float64 {
	if !e.Verify || e.Consent == nil || e.Consent.PerMinute == 0 {
		return e.RateLimit
	}
	granted := float64(e.Consent.PerMinute) / 60
	if e.RateLimit == 0 {
		return granted
	}
	return min(granted, e.RateLimit)
}

// TypeMatches reports whether a list of names and prefixes, such as EventTypes, takes an event type.
func TypeMatches(patterns []string, eventType string) bool {
	return len(patterns) == 0 || slices.ContainsFunc(patterns, func(p string) bool {
		prefix, open := strings.CutSuffix(p, "*")
		return p == eventType || open && strings.HasPrefix(eventType, prefix)
	})
}

// EndpointState says whether an endpoint takes deliveries.
type EndpointState string

// The states of an endpoint. An open breaker leaves it active.
const (
	Active     EndpointState = "active"
	Paused     EndpointState = "paused"
	Suspended  EndpointState = "suspended"
	Disabled   EndpointState = "disabled"
	Unverified EndpointState = "unverified"
)

// Current brings a stored health up to date with what the owner has done since it was written.
func (e *Endpoint) Current(h Health) Health {
	if h.Resumes < e.Resumes {
		h = Health{Paced: h.Paced, Succeeded: h.Succeeded, Target: h.Target}
	}
	if h.Target < e.Target {
		// Another server asked for these.
		h.Hold = time.Time{}
		h.SlowedAt = time.Time{}
	}
	if h.Edits < e.Edits {
		h.Probe, h.Wait = time.Time{}, 0
	}
	if h.Open && e.Breaker.Failures == 0 {
		h.Open = false
		if !h.Suspended && !h.Disabled {
			h.Reason, h.Since = "", time.Time{}
		}
	}
	h.Resumes, h.Edits, h.Target = max(h.Resumes, e.Resumes), max(h.Edits, e.Edits), max(h.Target, e.Target)
	return h
}

// State returns the endpoint's state and its reason, given its Current health.
func (e *Endpoint) State(h Health) (EndpointState, string) {
	switch {
	case e.Muted:
		return Paused, "disabled by its owner; new events are not queued for it"
	case !e.PausedAt.IsZero():
		return Paused, "paused by its owner"
	case e.Verify && e.Consent == nil:
		reason := "the subscriber has not consented to the CloudEvents handshake"
		if e.Handshake != nil && e.Handshake.Failure != "" {
			reason += ": " + e.Handshake.Failure
		}
		return Unverified, reason
	case e.Abandoned:
		return Disabled, h.Reason + "; new events are no longer queued for it, so replay them after resuming it"
	case h.Disabled:
		return Disabled, h.Reason
	case h.Suspended:
		return Suspended, h.Reason
	}
	return Active, h.Reason
}
