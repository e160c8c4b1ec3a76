package dispatcher

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"github.com/outrider-webhooks/outrider/dispatcher/internal/send"
	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// target is one version of an endpoint, ready to give events the form that its subscriber wants
// and to send them. It is safe for concurrent use.
type target struct {
	*send.Target
	ep *model.Endpoint
	// transform compiles the endpoint's transform when it is first needed. That can be slow, so it
	// counts toward the tenant's budget.
	transform func() (*expr.Transform, error)
	budget    *expr.Budget
}

func (d *Dispatcher) newTarget(ep *model.Endpoint) (*target, error) {
	secrets, err := d.cfg.Keys.Open(ep)
	if err != nil {
		return nil, err
	}
	sending, err := d.client.NewTarget(ep, secrets)
	if err != nil {
		return nil, err
	}
	t := &target{Target: sending, ep: ep, budget: d.capacity.transforms}
	if ep.Transform != "" {
		t.transform = sync.OnceValues(func() (*expr.Transform, error) { return expr.CompileTransform(ep.Transform) })
	}
	return t, nil
}

// ending is the final status of a delivery that gets no request. The zero value means that it gets one.
type ending struct {
	status model.Status
	reason string
}

func deadFor(reason string) ending { return ending{model.StatusDead, reason} }

// The beginnings of the reasons for which an event cannot be given its endpoint's form.
const (
	reasonTransform = "the transform failed: "
	reasonNotJSON   = "a batch holds only JSON: "
)

// shape gives an event the endpoint's form, or says how its delivery ends instead. An error is a fault of ours.
func (t *target) shape(ctx context.Context, ev *model.Event) (m send.Message, end ending, err error) {
	if t.transform == nil {
		m, err = t.Message(ev)
	} else {
		m, end, err = t.transformed(ctx, ev)
	}
	asStored := t.transform == nil && t.ep.Format == model.Structured
	switch {
	case err != nil || end != ending{} || !t.ep.Batched() || asStored:
	case len(m.Body) == 0 && t.transform == nil:
		m.Body = []byte("null")
	case !json.Valid(m.Body):
		end = deadFor(reasonNotJSON + "use the structured format, or a transform that gives JSON")
	}
	return m, end, err
}

func (t *target) transformed(ctx context.Context, ev *model.Event) (send.Message, ending, error) {
	parsed, err := ev.Envelope()
	if err != nil {
		return send.Message{}, ending{}, fmt.Errorf("read stored event %d: %w", ev.Seq, err)
	}
	var (
		out    expr.Output
		failed error
	)
	err = t.budget.Do(ctx, t.ep.Tenant, func() {
		var transform *expr.Transform
		if transform, failed = t.transform(); failed == nil {
			out, failed = transform.Apply(parsed, len(ev.Bytes))
		}
	})
	switch {
	case err != nil:
		return send.Message{}, ending{}, err
	case failed != nil:
		return send.Message{}, deadFor(reasonTransform + failed.Error()), nil
	case out.Skip:
		return send.Message{}, ending{model.StatusCancelled, model.ReasonSkipped}, nil
	}
	return t.Transformed(ev, parsed, out.Body, out.ContentType(t.ep.ContentType)), ending{}, nil
}

// weight is the most memory that the request for an event of a given size takes.
func (t *target) weight(size int) int {
	if t.transform == nil {
		return size
	}
	return size + expr.MaxOutput(size)
}
