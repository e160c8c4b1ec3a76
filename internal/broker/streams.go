package broker

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// streamFormat is the version of the layout of streams and subjects, kept in their metadata.
	streamFormat = 1
	formatKey    = "outrider.format"

	// queueDedupe spans a change of router or of stream leader, which is when a queue is
	// written twice. Each id is held in the server's memory for this long.
	queueDedupe = 30 * time.Second
	// maxConsumers lifts the server's default of 1,000 a stream.
	maxConsumers = 1 << 20
)

// Retention says how long the hub's streams keep things.
type Retention struct {
	// Dedupe is how long a repeated source and id is recognised. Default: 10 minutes.
	Dedupe time.Duration
	// Attempts is how long attempt and routing records are kept. Default: 3 years.
	Attempts time.Duration
	// Rejected is how long invalid events from NATS are kept. Default: 30 days.
	Rejected time.Duration
	// EventBytes caps the stored events; at the cap new ones are refused. Default: no cap.
	EventBytes int64
}

// DefaultAttemptRetention is three years.
const DefaultAttemptRetention = 1096 * 24 * time.Hour

func orDefault[T comparable](v, fallback T) T {
	var zero T
	if v == zero {
		return fallback
	}
	return v
}

func (b *Broker) streamConfig(name Stream, subjects ...string) jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name:               string(name),
		Subjects:           subjects,
		Replicas:           b.cfg.Replicas,
		Storage:            jetstream.FileStorage,
		Discard:            jetstream.DiscardNew,
		MaxBytes:           -1,
		AllowAtomicPublish: true,
		AllowBatchPublish:  true,
		Metadata:           map[string]string{formatKey: strconv.Itoa(streamFormat)},
	}
}

// tableConfig keeps the last message of each subject.
func (b *Broker) tableConfig(name Stream, prefix string) jetstream.StreamConfig {
	cfg := b.streamConfig(name, prefix+">")
	cfg.MaxMsgsPerSubject, cfg.AllowDirect, cfg.AllowMsgTTL = 1, true, true
	return cfg
}

// EnsureHub creates the hub's streams, or brings their retention and replicas up to date.
func (b *Broker) EnsureHub(ctx context.Context, keep Retention) error {
	inbox := b.streamConfig(Inbox, eventsPrefix+">", alertSubject, regionSubject("*", "alerts"))

	rejected := b.streamConfig(Rejected, rejectedSubject)
	rejected.MaxAge = orDefault(keep.Rejected, 30*24*time.Hour)

	// Events has no MaxAge: only the router knows what has been routed, so it does the pruning.
	events := b.streamConfig(Events, acceptedSubject)
	events.Duplicates = orDefault(keep.Dedupe, 10*time.Minute)
	events.MaxBytes, events.AllowDirect = orDefault(keep.EventBytes, -1), true

	routes := b.streamConfig(Routes, routesSubject)
	attempts := b.streamConfig(Attempts, regionSubject("*", "attempts"))
	for _, log := range []*jetstream.StreamConfig{&routes, &attempts} {
		log.MaxAge = orDefault(keep.Attempts, DefaultAttemptRetention)
		log.DenyDelete, log.DenyPurge = true, true
	}

	dead := b.streamConfig(Dead, regionSubject("*", "dead.>"))
	dead.MaxMsgsPerSubject = 1

	for _, cfg := range []jetstream.StreamConfig{
		b.tableConfig(registryStream, registryPrefix), b.tableConfig(hubStream, hubPrefix),
		routes, attempts, dead, rejected, inbox, events,
	} {
		if err := b.ensure(ctx, cfg, true); err != nil {
			return err
		}
	}
	b.uncapped.Store(keep.EventBytes == 0)
	if err := b.fillLostEvents(ctx); err != nil {
		return err
	}
	return b.updateRegions(ctx)
}

// updateRegions raises the replicas of the regions' streams, which are otherwise set only when
// made, and lets each hold messages that expire.
func (b *Broker) updateRegions(ctx context.Context) error {
	list := b.jetStream().ListStreams(ctx, jetstream.WithStreamListSubject(regionPrefix+">"))
	var behind []jetstream.StreamConfig
	for info := range list.Info() {
		ofRegion := strings.HasPrefix(info.Config.Name, queuePrefix) || strings.HasPrefix(info.Config.Name, statePrefix)
		if ofRegion && (info.Config.Replicas < b.cfg.Replicas || !info.Config.AllowMsgTTL) {
			behind = append(behind, info.Config)
		}
	}
	if err := list.Err(); err != nil {
		return fmt.Errorf("list streams: %w", err)
	}
	for _, cfg := range behind {
		cfg.Replicas, cfg.AllowMsgTTL = b.cfg.Replicas, true
		if err := b.ensure(ctx, cfg, false); err != nil {
			return err
		}
	}
	return nil
}

// EnsureRegion creates the stream that holds a region's leases and delivery state.
func (b *Broker) EnsureRegion(ctx context.Context, region string) error {
	return b.ensureOnce(ctx, b.tableConfig(stateStream(region), regionSubject(region, "state.")))
}

// EnsureQueue creates the stream that holds q.
func (b *Broker) EnsureQueue(ctx context.Context, q model.Queue) error {
	q.Endpoint = "*"
	cfg := b.streamConfig(StreamOf(q), queueSubject(q))
	cfg.Retention, cfg.Duplicates, cfg.MaxConsumers = jetstream.WorkQueuePolicy, queueDedupe, maxConsumers
	cfg.AllowMsgTTL = true
	return b.ensureOnce(ctx, cfg)
}

func (b *Broker) ensureOnce(ctx context.Context, cfg jetstream.StreamConfig) error {
	if _, ok := b.ensured.Load(cfg.Name); ok {
		return nil
	}
	err := b.ensure(ctx, cfg, false)
	if err == nil {
		b.ensured.Store(cfg.Name, struct{}{})
	}
	return err
}

// ensure never lowers the replicas, and leaves alone what an operator added, such as placement.
func (b *Broker) ensure(ctx context.Context, want jetstream.StreamConfig, retention bool) error {
	if err := b.Connected(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	s, err := b.jetStream().Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		if _, err = b.jetStream().CreateStream(ctx, want); err == nil {
			return nil
		}
	}
	if err != nil {
		return fmt.Errorf("create stream %s with %d replicas: %w", want.Name, want.Replicas, err)
	}
	have := s.CachedInfo().Config
	if format, _ := strconv.Atoi(have.Metadata[formatKey]); format > streamFormat {
		return fmt.Errorf("stream %s was %w", want.Name, model.ErrNewerFormat)
	}
	next := have
	next.Replicas, next.AllowMsgTTL = max(have.Replicas, want.Replicas), have.AllowMsgTTL || want.AllowMsgTTL
	if retention {
		next.MaxAge, next.MaxBytes = want.MaxAge, want.MaxBytes
		next.Duplicates = orDefault(want.Duplicates, have.Duplicates)
		if next.MaxAge > 0 {
			next.Duplicates = min(next.Duplicates, next.MaxAge)
		}
	}
	if reflect.DeepEqual(next, have) {
		return nil
	}
	if _, err := b.jetStream().UpdateStream(ctx, next); err != nil {
		return fmt.Errorf("update stream %s: %w", want.Name, err)
	}
	return nil
}

// Streams lists every stream of Outrider's.
func (b *Broker) Streams(ctx context.Context) ([]Stream, error) {
	if err := b.Connected(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var streams []Stream
	list := b.jetStream().StreamNames(ctx, jetstream.WithStreamListSubject("outrider.>"))
	for name := range list.Name() {
		streams = append(streams, Stream(name))
	}
	if err := list.Err(); err != nil {
		return nil, fmt.Errorf("list streams: %w", err)
	}
	slices.Sort(streams)
	return streams, nil
}

// Region is a region and those of its shards that have been used.
type Region struct {
	Name   string
	Shards []int
}

// Regions lists the regions that have had an endpoint or a dispatcher, by name.
func (b *Broker) Regions(ctx context.Context) ([]Region, error) {
	streams, err := b.Streams(ctx)
	if err != nil {
		return nil, err
	}
	var regions []Region
	for _, s := range streams {
		name, ok := strings.CutPrefix(string(s), statePrefix)
		if !ok {
			continue
		}
		region := Region{Name: name}
		for shard := range model.Shards {
			if _, used := slices.BinarySearch(streams, queueStream(name, shard)); used {
				region.Shards = append(region.Shards, shard)
			}
		}
		regions = append(regions, region)
	}
	return regions, nil
}
