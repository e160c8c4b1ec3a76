package service

import (
	"mime"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file has the settings that change the shape of a delivery: transforms, batches and polling.

const (
	maxBatchEvents = 1000
	maxBatchWait   = 5 * time.Minute
	minBatchBytes  = 1 << 10
	maxBatchBytes  = 4 << 20
	// defaultAckTime is the timeout of an endpoint that is polled.
	defaultAckTime = 30 * time.Second
)

var defaultBatch = model.Batch{MaxEvents: 100, MaxWait: time.Second, MaxBytes: 1 << 20}

// defaultsOf returns the default settings of an endpoint in a mode.
func defaultsOf(tenant string, poll bool) model.Endpoint {
	def := model.NewEndpoint(tenant)
	if poll {
		def.Timeout = defaultAckTime
		def.MaxConcurrency = maxConcurrency
	}
	return def
}

func asksToPoll(in wire.EndpointInput) bool {
	return in.Mode.Value != nil && keyword(*in.Mode.Value) == wire.ModePoll
}

// applyMode changes an endpoint's mode, and with it the settings that are at the old mode's default.
func applyMode(in wire.EndpointInput, ep *model.Endpoint) {
	if !in.Mode.Given || asksToPoll(in) == ep.Poll {
		return
	}
	old := defaultsOf(ep.Tenant, ep.Poll)
	ep.Poll = !ep.Poll
	def := defaultsOf(ep.Tenant, ep.Poll)
	if ep.Timeout == old.Timeout {
		ep.Timeout = def.Timeout
	}
	if ep.MaxConcurrency == old.MaxConcurrency {
		ep.MaxConcurrency = def.MaxConcurrency
	}
	if !ep.CreatedAt.IsZero() {
		ep.Resumes++ // its health was that of the other mode
	}
}

func applyShape(in wire.EndpointInput, ep *model.Endpoint) {
	in.Transform.Apply(&ep.Transform, "")
	ep.Transform = strings.TrimSpace(ep.Transform)
	if ep.Transform == "" {
		ep.ContentType = "" // it described the previous transform
	}
	in.ContentType.Apply(&ep.ContentType, "")
	ep.ContentType = strings.TrimSpace(ep.ContentType)

	switch b := in.Batch.Value; {
	case b != nil:
		if !ep.Batched() {
			ep.Batch = defaultBatch
		}
		b.MaxEvents.Apply(&ep.Batch.MaxEvents, defaultBatch.MaxEvents)
		b.MaxWait.Apply((*wire.Duration)(&ep.Batch.MaxWait), wire.Duration(defaultBatch.MaxWait))
		b.MaxBytes.Apply(&ep.Batch.MaxBytes, defaultBatch.MaxBytes)
	case in.Batch.Given:
		ep.Batch = model.Batch{}
	}
}

// checkShape checks the settings that in has led to.
func checkShape(in wire.EndpointInput, ep *model.Endpoint) error {
	batched := ep.Batched() || in.Batch.Value != nil
	switch b := ep.Batch; {
	case in.Mode.Value != nil && !ep.Poll && keyword(*in.Mode.Value) != wire.ModePush:
		return invalid("mode", "%.32q is not a mode", *in.Mode.Value).WithHint("use push or poll")
	case ep.Poll && in.URL.Value != nil && *in.URL.Value != "":
		return invalid("url", "an endpoint that is polled has none").WithHint(`leave it out, or add "mode": "push"`)
	case ep.Poll && ep.Verify:
		return invalid("verify", "an endpoint that is polled has no URL to ask").WithHint("set it to false")
	case ep.Poll && batched:
		return invalid("batch", "is not for an endpoint that is polled").WithHint("set it to null, and pull with a limit")
	case ep.ContentType != "" && ep.Transform == "":
		return invalid("content_type", "is that of a transform's body, and there is no transform").WithHint(`add one, such as "transform": "data"`)
	case !batched:
	case ep.Format == model.Binary:
		return invalid("batch", "the binary format has one event in each request").WithHint("use the format structured or plain")
	case b.MaxEvents < 1 || b.MaxEvents > maxBatchEvents:
		return invalid("batch.max_events", "is out of range").WithHint("use 1 to %d, or set batch to null", maxBatchEvents)
	case b.MaxWait < 0 || b.MaxWait > maxBatchWait:
		return invalid("batch.max_wait", "is out of range").WithHint("use 0s to 5m")
	case b.MaxBytes < minBatchBytes || b.MaxBytes > maxBatchBytes:
		return invalid("batch.max_bytes", "is out of range").WithHint("use %d to %d", minBatchBytes, maxBatchBytes)
	}
	if in.Transform.Given && ep.Transform != "" {
		if _, err := compileTransform(ep.Transform); err != nil {
			return err
		}
	}
	return checkContentType(ep.ContentType)
}

func compileTransform(source string) (*expr.Transform, error) {
	transform, err := expr.CompileTransform(source)
	if err != nil {
		return nil, FromText(Invalid, "transform", err.Error())
	}
	return transform, nil
}

func checkContentType(text string) error {
	if base, _, err := mime.ParseMediaType(text); text != "" && (err != nil || !strings.Contains(base, "/")) {
		return invalid("content_type", "%.64q is not a media type", text).WithHint("write it like text/plain or application/xml")
	}
	return checkHeaderText("content_type", text)
}

func modeOf(ep *model.Endpoint) string {
	if ep.Poll {
		return wire.ModePoll
	}
	return wire.ModePush
}
