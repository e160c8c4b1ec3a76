package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// Format is the version of the layout of streams and subjects, kept in their metadata.
	Format    = 2
	formatKey = "outrider.format"

	errCodeMaxStreams jetstream.ErrorCode = 10027
)

func formatOf(cfg jetstream.StreamConfig) int {
	format, _ := strconv.Atoi(cfg.Metadata[formatKey]) // a stream without one is older than any
	return format
}

// Defaults configures a stream that is kept on disk, and refuses new messages rather than drop old ones.
func (c *Conn) Defaults(name Name, subjects ...string) jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name:               string(name),
		Subjects:           subjects,
		Replicas:           c.cfg.Replicas,
		Storage:            jetstream.FileStorage,
		Discard:            jetstream.DiscardNew,
		MaxBytes:           -1,
		AllowAtomicPublish: true,
		AllowBatchPublish:  true,
		Metadata:           map[string]string{formatKey: strconv.Itoa(Format)},
	}
}

// EnsureOnce is Ensure for a stream that this connection has not ensured before.
func (c *Conn) EnsureOnce(ctx context.Context, cfg jetstream.StreamConfig) error {
	if _, ok := c.ensured.Load(cfg.Name); ok {
		return nil
	}
	err := c.Ensure(ctx, cfg, false)
	if err == nil {
		c.ensured.Store(cfg.Name, struct{}{})
	}
	return err
}

// Ensure creates a stream, or raises its replicas. With retention, it also sets how much the
// stream keeps and raises its format, so that an earlier release refuses it. It leaves alone what an operator added, such as placement.
func (c *Conn) Ensure(ctx context.Context, want jetstream.StreamConfig, retention bool) error {
	if err := c.Connected(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	s, err := c.jetStream().Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		if err = c.create(ctx, want); err == nil {
			return nil
		}
	}
	if err != nil {
		return fmt.Errorf("create stream %s with %d replicas: %w", want.Name, want.Replicas, err)
	}
	have := s.CachedInfo().Config
	if formatOf(have) > Format {
		return fmt.Errorf("stream %s was %w", want.Name, model.ErrNewerFormat)
	}
	next := have
	next.Replicas = max(have.Replicas, want.Replicas)
	next.AllowMsgTTL = have.AllowMsgTTL || want.AllowMsgTTL
	next.AllowDirect = have.AllowDirect || want.AllowDirect
	if retention {
		next.Metadata = map[string]string{}
		maps.Copy(next.Metadata, have.Metadata)
		maps.Copy(next.Metadata, want.Metadata)
		next.MaxAge, next.MaxBytes = want.MaxAge, want.MaxBytes
		next.Duplicates = cmp.Or(want.Duplicates, have.Duplicates)
		if next.MaxAge > 0 {
			next.Duplicates = min(next.Duplicates, next.MaxAge)
		}
	}
	if have.MaxAge != 0 && next.MaxAge != have.MaxAge || have.MaxBytes > 0 && next.MaxBytes != have.MaxBytes {
		c.cfg.Log.Warn("replacing a stream's limits with those of --payload-retention, --attempt-retention, --dead-letter-retention and --max-event-store",
			"stream", want.Name, "max_age", next.MaxAge, "was", have.MaxAge, "max_bytes", next.MaxBytes, "were", have.MaxBytes)
	}
	if reflect.DeepEqual(next, have) {
		return nil
	}
	if _, err := c.jetStream().UpdateStream(ctx, next); err != nil {
		return fmt.Errorf("update stream %s: %w", want.Name, err)
	}
	return nil
}

// fit lowers a stream's limits to the account's.
func (c *Conn) fit(ctx context.Context, cfg *jetstream.StreamConfig) error {
	account, err := c.Account(ctx)
	if account.MaxBytesRequired {
		return errors.New("the NATS account has max_bytes_required, and Outrider's streams share their storage; turn that off")
	}
	if account.MaxConsumers > 0 {
		cfg.MaxConsumers = min(cfg.MaxConsumers, account.MaxConsumers)
	}
	return err
}

func (c *Conn) create(ctx context.Context, cfg jetstream.StreamConfig) error {
	if err := c.fit(ctx, &cfg); err != nil {
		return err
	}
	_, err := c.jetStream().CreateStream(ctx, cfg)
	if hasCode(err, errCodeMaxStreams) {
		return fmt.Errorf("%w; raise the NATS account's max_streams: the hub needs 12, and each region 8", err)
	}
	return err
}

// SetSubjects replaces the subjects that a stream takes.
func (c *Conn) SetSubjects(ctx context.Context, name Name, subjects ...string) error {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	s, err := c.jetStream().Stream(ctx, string(name))
	if err == nil {
		cfg := s.CachedInfo().Config
		cfg.Subjects = subjects
		_, err = c.jetStream().UpdateStream(ctx, cfg)
	}
	return c.explain(ctx, err)
}

// Names lists, in order, the streams that take any subject under a filter.
func (c *Conn) Names(ctx context.Context, filter string) ([]Name, error) {
	if err := c.Connected(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var names []Name
	list := c.jetStream().StreamNames(ctx, jetstream.WithStreamListSubject(filter))
	for name := range list.Name() {
		names = append(names, Name(name))
	}
	if err := list.Err(); err != nil {
		return nil, fmt.Errorf("list streams: %w", err)
	}
	slices.Sort(names)
	return names, nil
}
