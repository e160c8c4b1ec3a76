package main

import (
	"context"
	"net/url"
	"os"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/outrider-webhooks/outrider/internal/config"
)

// TelemetryFlags are embedded by the commands that run on NATS.
type TelemetryFlags struct {
	OTLPEndpoint string  `name:"otlp-endpoint" group:"Telemetry" placeholder:"URL" help:"Send spans to this OTLP/HTTP receiver, such as http://127.0.0.1:4318. The standard OTEL_* variables work too."`
	TraceSample  float64 `group:"Telemetry" default:"1" help:"Share of new traces to record, from 0 to 1. A producer's own decision is followed."`
	PprofListen  string  `name:"pprof-listen" group:"Telemetry" placeholder:"ADDR" help:"Serve Go's profiles here, without authentication. Off by default."`
}

func (f TelemetryFlags) start(p *process, role string) error {
	if f.PprofListen != "" {
		if err := p.serveProfiles(f.PprofListen); err != nil {
			return err
		}
	}
	if f.TraceSample < 0 || f.TraceSample > 1 {
		return config.Usagef("--trace-sample must be from 0 to 1")
	}
	var opts []otlptracehttp.Option
	if f.OTLPEndpoint != "" {
		u, err := url.Parse(f.OTLPEndpoint)
		if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return config.Usagef("--otlp-endpoint is no http or https URL; write it like http://127.0.0.1:4318")
		}
		if strings.Trim(u.Path, "/") == "" {
			u.Path = "/v1/traces"
		}
		opts = append(opts, otlptracehttp.WithEndpointURL(u.String()))
	} else if os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT") == "" && os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") == "" {
		return nil
	}
	exporter, err := otlptracehttp.New(p.ctx, opts...)
	if err != nil {
		return err
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { p.log.Warn("cannot export spans", "error", err) }))
	service, err := resource.New(p.ctx, resource.WithAttributes(
		attribute.String("service.name", "outrider"), attribute.String("service.version", buildVersion()), attribute.String("outrider.role", role),
	), resource.WithFromEnv())
	if err != nil {
		return err
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(service),
		sdktrace.WithBatcher(exporter, sdktrace.WithBatchTimeout(time.Second)),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(f.TraceSample))))
	p.tracer = provider.Tracer("github.com/outrider-webhooks/outrider")
	p.onStop(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			p.log.Warn("cannot export the last spans", "error", err)
		}
	})
	return nil
}
