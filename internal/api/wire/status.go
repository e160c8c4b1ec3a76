package wire

import "time"

// Status says what is stuck, and why.
type Status struct {
	Version string `json:"version"`
	// Problems is empty when all is well.
	Problems       []string    `json:"problems" nullable:"false" doc:"A sentence for each thing that needs attention."`
	Advice         []string    `json:"advice,omitempty" doc:"What would make the installation safer. Nothing is stuck for lack of it."`
	Events         EventFlow   `json:"events"`
	TenantsBehind  int         `json:"tenants_behind" doc:"Tenants whose events wait to be routed while those of others pass."`
	Behind         []TenantLag `json:"behind" nullable:"false" doc:"The 20 of them that have waited longest."`
	Regions        []Region    `json:"regions" nullable:"false"`
	Endpoints      int         `json:"endpoints"`
	Troubled       int         `json:"troubled" doc:"Endpoints that are held, behind or have dead letters."`
	Trouble        []Trouble   `json:"trouble" nullable:"false" doc:"The 20 worst of them, with the three that have the most dead letters."`
	Backlog        uint64      `json:"backlog"`
	DeadLetters    uint64      `json:"dead_letters"`
	Outboxes       []Outbox    `json:"outboxes" nullable:"false"`
	RejectedEvents uint64      `json:"rejected_events" doc:"Published over NATS and not valid."`
	History        HistoryLag  `json:"history"`
	Storage        Storage     `json:"storage"`
}

// EventFlow is how far events have come on their way in.
type EventFlow struct {
	Accepted  uint64   `json:"accepted" doc:"Ever."`
	Inbox     uint64   `json:"inbox" doc:"Published over NATS and not yet checked."`
	Unrouted  uint64   `json:"unrouted"`
	OldestAge Duration `json:"oldest_age" doc:"Of the unrouted, but for those of the tenants that are behind."`
}

// TenantLag is a tenant whose events wait to be routed.
type TenantLag struct {
	Tenant    string   `json:"tenant"`
	Events    uint64   `json:"events"`
	OldestAge Duration `json:"oldest_age"`
	Cause     string   `json:"cause" enum:"volume,filters,dispatchers,events_per_second,queued_bytes,move,region,storage"`
	Reason    string   `json:"reason" doc:"The cause in words."`
}

// HistoryLag is how far this hub's index is behind.
type HistoryLag struct {
	CaughtUp bool     `json:"caught_up"`
	Lag      Duration `json:"lag" doc:"How long it took to catch up, or how long it was given."`
	Error    string   `json:"error,omitempty" doc:"Why searches fail."`
}

// Region is a region's dispatchers and what waits for them.
type Region struct {
	Name         string       `json:"name"`
	Dispatchers  []Dispatcher `json:"dispatchers" nullable:"false"`
	Endpoints    int          `json:"endpoints"`
	Backlog      uint64       `json:"backlog"`
	OldestAge    Duration     `json:"oldest_age"`
	Unserved     bool         `json:"unserved" doc:"It has endpoints and no dispatcher."`
	OwnAccount   bool         `json:"own_account" doc:"Its streams are in a NATS account of their own."`
	SpooledPages uint64       `json:"spooled_pages,omitempty" doc:"Pages of deliveries that wait in the hub's account until the region takes them. They are not in backlog."`
	Error        string       `json:"error,omitempty" doc:"Why its account cannot be read, or takes no deliveries."`
}

// Dispatcher is a live member of a region.
type Dispatcher struct {
	ID      string    `json:"id"`
	Host    string    `json:"host"`
	Shards  int       `json:"shards"`
	Leaving bool      `json:"leaving,omitempty"`
	SeenAt  time.Time `json:"seen_at"`
}

// Trouble is an endpoint that needs attention.
type Trouble struct {
	Tenant      string   `json:"tenant"`
	EndpointID  string   `json:"endpoint_id"`
	URL         string   `json:"url"`
	Region      string   `json:"region"`
	State       string   `json:"state"`
	Reason      string   `json:"reason"`
	Backlog     uint64   `json:"backlog"`
	OldestAge   Duration `json:"oldest_age"`
	DeadLetters uint64   `json:"dead_letters,omitempty" doc:"Not counted while there are over 100,000 in all."`
}

// Outbox is what one relay says of one outbox.
type Outbox struct {
	Outbox       string        `json:"outbox"`
	Relay        string        `json:"relay"`
	Mode         string        `json:"mode"`
	Active       bool          `json:"active" doc:"False for a relay that stands by."`
	Waiting      int64         `json:"waiting"`
	OldestAge    Duration      `json:"oldest_age"`
	Rejected     int64         `json:"rejected"`
	RejectedRows []RejectedRow `json:"rejected_rows,omitempty" doc:"The 20 oldest."`
	SlotLagBytes int64         `json:"slot_lag_bytes,omitempty"`
	Error        string        `json:"error,omitempty"`
	ReportedAt   time.Time     `json:"reported_at"`
}

// RejectedRow is an outbox row that the relay has set aside.
type RejectedRow struct {
	ID     string    `json:"id" doc:"As the outbox commands take it."`
	Tenant string    `json:"tenant"`
	Type   string    `json:"type"`
	Reason string    `json:"reason"`
	At     time.Time `json:"at"`
}

// RejectedEvent is a message that was published over NATS and was no valid event.
type RejectedEvent struct {
	Sequence uint64              `json:"sequence"`
	At       time.Time           `json:"at"`
	Subject  string              `json:"subject"`
	Reason   string              `json:"reason"`
	Headers  map[string][]string `json:"headers,omitempty"`
	Body     string              `json:"body" doc:"The first 4 KiB, as text."`
	Size     int                 `json:"size"`
}

// Tenant is a tenant that has endpoints.
type Tenant struct {
	Name      string `json:"name"`
	Endpoints int    `json:"endpoints"`
}

// Config is the hub's settings.
type Config struct {
	Version   string            `json:"version"`
	PublicURL string            `json:"public_url,omitempty"`
	Limits    Limits            `json:"limits"`
	Defaults  Defaults          `json:"endpoint_defaults"`
	Settings  map[string]string `json:"settings,omitempty" doc:"By flag name, without secrets."`
}

// Limits bounds what the API takes.
type Limits struct {
	EventBytes     int     `json:"event_bytes"`
	JSONDepth      int     `json:"json_depth"`
	BatchEvents    int     `json:"batch_events"`
	BatchBytes     int     `json:"batch_bytes"`
	TokenRateLimit float64 `json:"token_rate_limit,omitempty"`
}

// Defaults are the settings of an endpoint that gives none.
type Defaults struct {
	Timeout        Duration   `json:"timeout"`
	MaxConcurrency int        `json:"max_concurrency"`
	RetrySchedule  []Duration `json:"retry_schedule" nullable:"false"`
	Breaker        Breaker    `json:"breaker"`
}

// Storage says what uses the store of the hub's NATS account.
type Storage struct {
	UsedBytes    uint64       `json:"used_bytes" doc:"Of one replica."`
	FreeBytes    uint64       `json:"free_bytes,omitempty" doc:"Absent if no limit is known."`
	ReserveBytes uint64       `json:"reserve_bytes,omitempty" doc:"New events are refused once less than this is free."`
	FullIn       Duration     `json:"full_in,omitzero" doc:"At the rate of the last six hours. Absent if the store does not grow, or in a hub's first ten minutes."`
	Streams      []StreamSize `json:"streams" nullable:"false" doc:"The largest first."`
	Errors       []string     `json:"errors,omitempty" doc:"What is wrong with the store or its servers."`
}

// StreamSize is the size of one replica of a stream.
type StreamSize struct {
	Name      string `json:"name"`
	Bytes     uint64 `json:"bytes"`
	LostBytes uint64 `json:"lost_bytes,omitempty" doc:"What NATS has cut off as damaged, since it started."`
}
