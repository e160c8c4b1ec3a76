package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
	"github.com/outrider-webhooks/outrider/internal/memory"
	"github.com/outrider-webhooks/outrider/internal/ops"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// process runs the parts of a long-running command. They stop in the reverse of the order in
// which they started, so each can drain into those before it.
type process struct {
	// ctx ends on a signal, or when a part fails.
	ctx    context.Context
	fail   context.CancelCauseFunc
	log    *slog.Logger
	ops    *ops.Server
	tracer trace.Tracer // nil unless spans are exported
	stops  []func()
}

type partError struct{ error }

func (e partError) Unwrap() error { return e.error }

// runProcess calls start, waits for a signal or a failure, and stops whatever was started.
func runProcess(ctx context.Context, log *slog.Logger, flags TelemetryFlags, role string, start func(*process) error) error {
	p := &process{log: log, ops: ops.New()}
	p.ctx, p.fail = context.WithCancelCause(ctx)
	defer p.fail(nil)
	p.ops.AddCheck("start", func(context.Context) error { return errors.New("still starting") })
	err := flags.start(p, role)
	if err == nil {
		err = start(p)
	}
	if err == nil {
		p.ops.AddCheck("start", func(context.Context) error { return nil })
		p.run("memory", memory.Run)
		<-p.ctx.Done()
		log.Info("stopping")
	}
	p.ops.AddCheck("start", func(context.Context) error { return errors.New("stopping") })
	for _, stop := range slices.Backward(p.stops) {
		stop()
	}
	if failure, ok := errors.AsType[partError](context.Cause(p.ctx)); ok {
		return failure
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (p *process) onStop(stop func()) { p.stops = append(p.stops, stop) }

// run starts a part, and returns the function that stops it sooner than its turn.
func (p *process) run(name string, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(p.ctx))
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := run(ctx); err != nil && ctx.Err() == nil {
			p.fail(partError{fmt.Errorf("%s: %w", name, err)})
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	p.onStop(stop)
	return stop
}

func (p *process) connect(cfg broker.Config) (*broker.Broker, error) {
	b, err := broker.Connect(cfg)
	if err == nil {
		p.onStop(b.Close)
	}
	return b, err
}

// serveOps answers the health and metrics routes on addr.
func (p *process) serveOps(addr string) error {
	listener, err := httpserver.Listen(addr)
	if err != nil {
		return err
	}
	p.log.Info("listening", "url", "http://"+listener.Addr().String())
	p.run("listener", func(ctx context.Context) error { return p.ops.Serve(ctx, listener, p.log) })
	return nil
}

// serveProfiles answers Go's profiling routes on addr.
func (p *process) serveProfiles(addr string) error {
	listener, err := httpserver.ListenFlag("--pprof-listen", addr)
	if err != nil {
		return err
	}
	p.run("profiler", func(ctx context.Context) error { return httpserver.Serve(ctx, listener, ops.Profiles(), p.log) })
	return nil
}

// retry repeats a step of starting up until it succeeds, or fails with one of the errors in final.
func (p *process) retry(what string, op func(context.Context) error, final ...error) error {
	var fatal error
	err := retry.Do(p.ctx, p.log, what, func() error {
		ctx, cancel := context.WithTimeout(p.ctx, time.Minute)
		defer cancel()
		err := op(ctx)
		if slices.ContainsFunc(final, func(target error) bool { return errors.Is(err, target) }) {
			fatal, err = err, nil
		} else if err != nil {
			p.ops.AddCheck("start", func(context.Context) error { return fmt.Errorf("cannot %s: %w", what, err) })
		}
		return err
	})
	return errors.Join(fatal, err)
}
