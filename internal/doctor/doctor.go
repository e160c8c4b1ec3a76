// Package doctor checks an installation's servers and stored data, and mends what it can.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/scrub"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// wantedPayload is the max_payload that carries the largest events.
const wantedPayload = 8 << 20

const quietFor = 3 * time.Second

// Config says how to examine an installation.
type Config struct {
	Repair bool
	// Scratch is an empty directory, for an index of the history.
	Scratch string
	// Out gets a line for each check.
	Out io.Writer
	Log *slog.Logger
}

type examination struct {
	Config
	b      *broker.Broker
	faults int
	// historyDamaged is set if a stream that the check of the deliveries reads to its end is damaged.
	historyDamaged bool
}

// Examine returns the number of faults that are left.
func Examine(ctx context.Context, b *broker.Broker, cfg Config) (int, error) {
	x := &examination{Config: cfg, b: b}
	for _, check := range []func(context.Context) error{x.servers, x.streams, x.position, x.deliveries} {
		if err := check(ctx); err != nil {
			return x.faults, err
		}
	}
	return x.faults, nil
}

func (x *examination) say(verdict, text string) {
	if verdict == "fault" {
		x.faults++
	}
	fmt.Fprintf(x.Out, "%-7s %s\n", verdict, text)
}

func (x *examination) servers(ctx context.Context) error {
	servers, err := x.b.Servers()
	if len(servers) == 0 {
		return err
	}
	for _, s := range servers {
		switch err := s.Check(); {
		case err != nil:
			x.say("fault", err.Error())
		case s.MaxPayload < wantedPayload:
			x.say("fault", fmt.Sprintf("NATS at %s has a max_payload of %d bytes, so large events are refused; set max_payload: 8MB", s.Name, s.MaxPayload))
		default:
			x.say("ok", "NATS "+s.Version)
		}
	}
	account, err := x.b.Account(ctx)
	switch {
	case err != nil:
		return err
	case account.MaxBytesRequired:
		x.say("fault", "the account has max_bytes_required, so no stream can be created; turn that off")
	case account.MaxStreams > 0 && account.Streams >= account.MaxStreams:
		x.say("fault", fmt.Sprintf("the account has all of its %d streams, so no region can be added; raise max_streams", account.MaxStreams))
	case account.Above(80):
		x.say("fault", fmt.Sprintf("the account uses %d of its %d MiB, so new events are refused; raise max_file, or lower a retention", account.Bytes>>20, account.MaxBytes>>20))
	default:
		x.say("ok", fmt.Sprintf("the account uses %d MiB", account.Bytes>>20))
	}
	return nil
}

func (x *examination) streams(ctx context.Context) error {
	names, err := x.b.Streams(ctx)
	if err != nil {
		return err
	}
	if !slices.Contains(names, broker.EventsStream) {
		return errors.New("no hub has stored anything here; check the address and the account")
	}
	var read uint64
	whole := true
	for _, name := range names {
		s := x.b.Stream(name)
		unreadable, err := s.Unreadable(ctx, func(stream.Message) { read++ })
		if err != nil {
			return err
		}
		span, err := s.Span(ctx)
		if err != nil {
			return err
		}
		if unreadable == 0 && span.LostBytes == 0 {
			continue
		}
		whole = false
		x.historyDamaged = x.historyDamaged || name == broker.RoutesStream || name == broker.AttemptsStream || broker.IsTable(name)
		verdict := "fault"
		if x.Repair && unreadable > 0 {
			mended, err := x.repairTable(ctx, name)
			if err != nil {
				return err
			}
			if mended {
				verdict = "mended"
			}
		}
		x.say(verdict, fmt.Sprintf("%s is damaged: %d messages cannot be read, and NATS has cut off %d bytes; %s", name, unreadable, span.LostBytes, consequence(name)))
	}
	if whole {
		x.say("ok", fmt.Sprintf("read %d messages in %d streams", read, len(names)))
	}
	return nil
}

// checkStopped fails if anything writes to a table while it is watched for a while. Every hub and
// dispatcher renews a lease each second.
func (x *examination) checkStopped(ctx context.Context, tables ...stream.Name) error {
	if x.b.Exclusive() {
		return nil
	}
	for _, name := range tables {
		before, err := x.b.Stream(name).Span(ctx)
		if err != nil {
			return err
		}
		retry.Sleep(ctx, quietFor)
		after, err := x.b.Stream(name).Span(ctx)
		if err == nil && after.Last != before.Last {
			err = fmt.Errorf("%s is being written to; stop the hubs, relays and dispatchers, and try again", name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (x *examination) repairTable(ctx context.Context, name stream.Name) (bool, error) {
	if !broker.HasValues(name) {
		return false, nil
	}
	if err := x.checkStopped(ctx, broker.HubStream, name); err != nil {
		return false, err
	}
	return true, x.b.RepairTable(ctx, name)
}

// consequence says what damage to a stream costs, and what to do.
func consequence(name stream.Name) string {
	kind, _, _ := strings.Cut(strings.TrimPrefix(string(name), "OUTRIDER_"), "_")
	switch kind {
	case "EVENTS", "INBOX":
		return "those events cannot be replayed, and their producers must send again any that was not routed"
	case "REGISTRY":
		return "an endpoint, a token or an event type is gone; create it again, or restore a backup"
	case "LANES", "QUEUES", "SPOOL":
		return "their deliveries are queued again from the kept events"
	case "DEAD":
		return "send those dead letters again with: outrider delivery retry"
	case "ROUTES", "ATTEMPTS", "AUDIT", "REJECTED":
		return "those records are missing from the history"
	case "ENDPOINTS", "ROUTING":
		return "--repair has it made again from other streams"
	}
	return "a few requests may be repeated or come early"
}

func (x *examination) position(ctx context.Context) error {
	_, err := x.b.Routing.Get(ctx)
	switch {
	case err == nil:
		x.say("ok", "the routers' position can be read")
		return nil
	case !errors.Is(err, broker.ErrPositionLost) || errors.Is(err, model.ErrNewerFormat):
		return err
	case !x.Repair:
		x.say("fault", err.Error())
		return nil
	}
	if err := x.checkStopped(ctx, broker.HubStream); err != nil {
		return err
	}
	through, err := x.b.Routing.Rebuild(ctx)
	if err == nil {
		x.say("mended", fmt.Sprintf("the routers' position is rebuilt from the routes, as event %d", through))
	}
	return err
}

func (x *examination) deliveries(ctx context.Context) error {
	if x.historyDamaged && !x.Repair {
		x.say("skipped", "the queues are compared with a damaged history or registry only by --repair")
		return nil
	}
	if err := x.b.PassDamagedEnds(ctx); err != nil {
		return err
	}
	// No secret is opened, so any key will do.
	reg, err := registry.New(x.b, registry.Config{Master: registry.Keyring{registry.NewSealKey()}, Log: x.Log})
	if err != nil {
		return err
	}
	index, err := history.New(history.DepsFrom(x.b), history.Config{Dir: x.Scratch, Log: x.Log})
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	running.Go(func() { stop(reg.Run(ctx)) })
	running.Go(func() { stop(index.Run(ctx)) })
	for index.Ready(ctx) != nil && retry.Sleep(ctx, 20*time.Millisecond) {
		continue
	}
	scrubber := scrub.Scrubber{Broker: x.b, Registry: reg, History: index, Log: x.Log, Thorough: true}
	lost, err := scrubber.Find(ctx)
	switch {
	case err != nil:
		return errors.Join(err, context.Cause(ctx))
	case len(lost) == 0:
		x.say("ok", "every delivery that waits is in a queue")
	case !x.Repair:
		x.say("fault", fmt.Sprintf("%d deliveries wait and are in no queue, such as %s; --repair queues them again", len(lost), model.DeliveryID(lost[0].Seq, lost[0].Endpoint)))
	default:
		if err := scrubber.Repair(ctx, lost); err != nil {
			return err
		}
		x.say("mended", fmt.Sprintf("%d deliveries were in no queue; a hub queues those again whose events are kept", len(lost)))
	}
	return nil
}
