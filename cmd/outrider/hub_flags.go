package main

import (
	"crypto/tls"
	"net"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
)

// HubFlags are embedded by every command that serves the API.
type HubFlags struct {
	Listen         string  `default:"127.0.0.1:8080" placeholder:"ADDR" help:"Address of the API, the portal, and the health and metrics routes."`
	DataDir        string  `default:"outrider-data" placeholder:"DIR" help:"Directory of this process's state."`
	PublicURL      string  `name:"public-url" placeholder:"URL" help:"The address by which subscribers and browsers reach the listener."`
	TLSCert        string  `name:"tls-cert" placeholder:"FILE" help:"Serve https with this certificate chain (PEM). A renewed file is picked up."`
	TLSKey         string  `name:"tls-key" placeholder:"FILE" help:"Private key (PEM) of --tls-cert."`
	AdminToken     string  `secret:"" placeholder:"TOKEN" help:"The token that may do everything."`
	MasterKey      string  `secret:"" placeholder:"KEY" help:"The key that seals secrets: 32 bytes in base64."`
	SpareMasterKey string  `secret:"" placeholder:"KEY" help:"A second master key that opens secrets but seals none, for a rotation."`
	Replicas       int     `group:"NATS" default:"1" help:"Copies of each stream; 3 on a cluster. Raising it grows the existing streams."`
	TokenRateLimit float64 `group:"Limits" placeholder:"N" help:"Requests a second that each token but the admin's may make of one hub. Default: any."`

	EndpointDefaults string `secret:"" object:"" placeholder:"JSON" help:"Settings for new endpoints that give none of their own, such as {\"format\": \"plain\"}. A mapping in a --config file."`

	PortalFlags
	MailFlags
	EventFlags
	MaxBatchEvents int             `group:"Limits" default:"1000" help:"Most events in a batch."`
	MaxBatchSize   config.ByteSize `group:"Limits" default:"16MiB" help:"Largest batch."`
	MaxEndpoints   int             `group:"Limits" default:"1000" help:"Most endpoints of one tenant."`
	MaxBacklog     uint64          `group:"Limits" default:"10000000" help:"Most deliveries queued for one endpoint. Further ones become dead letters."`
	MaxEventStore  config.ByteSize `group:"Limits" placeholder:"SIZE" help:"Refuse new events while those kept take this much space. Default: no limit."`

	DedupeWindow          time.Duration `group:"Retention" default:"10m" help:"How long a repeated source and id counts as a duplicate."`
	PayloadRetention      time.Duration `group:"Retention" default:"30d" help:"How long events are kept for reading and replay."`
	DeadLetterRetention   time.Duration `group:"Retention" placeholder:"DURATION" help:"How long dead letters are kept. Default: as last set; at first 90d, or for ever if the data is from a release that had no such limit."`
	AcceptClock           bool          `group:"Retention" help:"Start although the clock is over a year from that of the last run."`
	StorePayloads         bool          `group:"Retention" default:"true" negatable:"" help:"Keep events after they are routed. If false, only the SHA-256 stays once they are delivered."`
	AttemptRetention      time.Duration `group:"Retention" default:"1096d" help:"How long attempt records are kept."`
	AllowShortAttemptLife bool          `name:"allow-short-attempt-retention" group:"Retention" help:"Confirm an --attempt-retention of under three years, which deletes older records for good."`

	StandardsFlags
}

// threeYears is the shortest --attempt-retention that needs no confirmation.
const threeYears = 3 * 365 * 24 * time.Hour

func (f HubFlags) check() error {
	switch {
	case f.AttemptRetention < threeYears && !f.AllowShortAttemptLife:
		return config.Usagef("an --attempt-retention of under three years deletes older attempt records for good; confirm it with --allow-short-attempt-retention")
	case f.AttemptRetention < time.Second, f.PayloadRetention < time.Second, f.DedupeWindow < time.Second:
		return config.Usagef("--attempt-retention, --payload-retention and --dedupe-window must be at least 1s; to keep no payloads, use --store-payloads=false")
	case f.DeadLetterRetention < 0 || f.DeadLetterRetention > 0 && f.DeadLetterRetention < time.Second:
		return config.Usagef("--dead-letter-retention must be at least 1s")
	case f.Replicas < 1 || f.Replicas > 5:
		return config.Usagef("--replicas must be from 1 to 5")
	case f.MaxBatchEvents < 1, f.MaxBatchSize < 1, f.MaxEndpoints < 1, f.MaxBacklog < 1:
		return config.Usagef("--max-batch-events, --max-batch-size, --max-endpoints and --max-backlog must be at least 1")
	case (f.TLSCert == "") != (f.TLSKey == ""):
		return config.Usagef("--tls-cert and --tls-key go together")
	}
	if _, err := f.endpointDefaults(); err != nil {
		return err
	}
	if _, err := f.mailer(); err != nil {
		return err
	}
	_, err := f.limits()
	return err
}

func (f HubFlags) endpointDefaults() (wire.EndpointInput, error) {
	defaults, err := api.DecodeEndpoint(f.EndpointDefaults)
	if err != nil {
		return defaults, config.Usagef("--endpoint-defaults: %w", err)
	}
	return defaults, nil
}

func (f HubFlags) limits() (envelope.Limits, error) {
	limits, err := f.EventFlags.limits()
	limits.MaxBatchEvents, limits.MaxBatchBytes = f.MaxBatchEvents, int(f.MaxBatchSize)
	return limits, err
}

func (f HubFlags) retention() broker.Retention {
	return broker.Retention{
		Dedupe: f.DedupeWindow, Attempts: f.AttemptRetention, Rejected: f.PayloadRetention, Dead: f.DeadLetterRetention, EventBytes: int64(f.MaxEventStore),
	}
}

// payloads is how long the router keeps events. It is at most half the attempt retention, because a
// damaged position is rebuilt from the routes of the kept events.
func (f HubFlags) payloads() time.Duration {
	if !f.StorePayloads {
		return -1
	}
	return min(f.PayloadRetention, f.AttemptRetention/2)
}

// settings is what /v1/config shows.
func (f HubFlags) settings() map[string]string {
	return map[string]string{
		"replicas": strconv.Itoa(f.Replicas), "max-endpoints": strconv.Itoa(f.MaxEndpoints),
		"max-backlog": strconv.FormatUint(f.MaxBacklog, 10), "max-event-store": f.MaxEventStore.String(),
		"dedupe-window": f.DedupeWindow.String(), "payload-retention": f.PayloadRetention.String(),
		"store-payloads": strconv.FormatBool(f.StorePayloads), "attempt-retention": f.AttemptRetention.String(),
	}
}

// listen opens the listener and returns it with its URL.
func (f HubFlags) listen() (net.Listener, string, error) {
	var secure *tls.Config
	if f.TLSCert != "" {
		current, err := config.RenewedKeyPair(f.TLSCert, f.TLSKey)
		if err != nil {
			return nil, "", config.Usagef("--tls-cert and --tls-key: %w", err)
		}
		secure = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current(), nil }}
	}
	listener, err := httpserver.Listen(f.Listen)
	if err != nil {
		return nil, "", err
	}
	if secure != nil {
		return tls.NewListener(listener, secure), "https://" + listener.Addr().String(), nil
	}
	return listener, "http://" + listener.Addr().String(), nil
}
