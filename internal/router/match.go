package router

import (
	"context"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/expr"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// onlyByName is true of a tenant's copy of an alert, which goes only where it is asked for by name.
func onlyByName(ev *model.Event) bool { return ev.Alert && ev.Tenant != model.SystemTenant }

// candidates returns the endpoints that take an event's type, or the one that it is addressed to.
func (r *Router) candidates(ev *model.Event) []*model.Endpoint {
	addressee := ev.Addressee()
	if addressee == "" {
		return r.reg.Subscribed(nil, ev.Tenant, ev.Type, onlyByName(ev))
	}
	if ep, ok := r.reg.TenantEndpoint(ev.Tenant, addressee); ok {
		return []*model.Endpoint{ep}
	}
	return nil
}

// matches reports whether an endpoint takes an event. It may compile a filter, so the loop must not call it.
func (r *Router) matches(ep *model.Endpoint, ev *model.Event, now time.Time) bool {
	if ev.Tenant != ep.Tenant || registry.FindMismatch(ep, ev, now) != registry.NoMismatch {
		return false
	}
	return ep.Filter == "" || ev.Addressee() != "" || r.passes(r.filters.compile(ep.Filter), ep, ev, new(*expr.Input))
}

// applyFilter runs an endpoint's filter on a tenant's first event, and charges the time to the round.
// Compiling can take most of a second, so it is done beside the loop, and compiled is false meanwhile.
func (p *pipeline) applyFilter(r *round, t *tenant, ep *model.Endpoint) (passes, compiled bool) {
	if ep.Filter == "" || t.fanOut.event.Addressee() != "" {
		return true, true
	}
	filter, compiled := p.filters.get(ep.Filter)
	if !compiled {
		p.compileFilters(t, ep)
		return false, false
	}
	began := time.Now()
	passes = p.passes(filter, ep, t.fanOut.event, &t.fanOut.input)
	spent := time.Since(began)
	r.cost += spent
	t.usage.filtering += spent
	return passes, true
}

// compileFilters has the filters of an endpoint, and of the candidates after it, compiled.
func (p *pipeline) compileFilters(t *tenant, first *model.Endpoint) {
	if t.compiling {
		return
	}
	t.compiling = true
	endpoints := append([]*model.Endpoint{first}, t.fanOut.candidates[1:]...)
	p.spawn(func(ctx context.Context) error {
		for _, ep := range endpoints {
			if ep.Filter != "" && ctx.Err() == nil {
				p.filters.compile(ep.Filter)
			}
		}
		return p.do(ctx, func() { t.compiling = false })
	})
}

// passes applies an endpoint's filter. input holds the parsed event between calls.
func (r *Router) passes(filter compiledFilter, ep *model.Endpoint, ev *model.Event, input **expr.Input) bool {
	ok, err := filter.match(ev, input)
	if err != nil {
		r.metrics.filterErrors.Inc()
		r.cfg.Log.Debug("a filter gave no answer, so the event does not match", "endpoint", ep.ID, "event", ev.ID, "error", err)
	}
	return ok
}

// compiledFilter is a filter, or the reason why its source is none.
type compiledFilter struct {
	filter *expr.Filter
	err    error
}

func (c compiledFilter) match(ev *model.Event, input **expr.Input) (bool, error) {
	if c.err != nil {
		return false, c.err
	}
	if *input == nil {
		parsed, err := ev.Envelope()
		if err != nil {
			return false, err
		}
		*input = expr.NewInput(parsed)
	}
	return c.filter.Match(*input)
}

// maxFilters bounds the compiled filters that are kept.
const maxFilters = 50_000

// filters keeps compiled filters. The zero value is ready.
type filters struct {
	mu       sync.Mutex // guards bySource
	bySource map[string]compiledFilter
}

func (fs *filters) get(source string) (compiledFilter, bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	c, ok := fs.bySource[source]
	return c, ok
}

func (fs *filters) compile(source string) compiledFilter {
	c, ok := fs.get(source)
	if ok {
		return c
	}
	c.filter, c.err = expr.CompileFilter(source)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.bySource == nil || len(fs.bySource) >= maxFilters {
		fs.bySource = map[string]compiledFilter{}
	}
	fs.bySource[source] = c
	return c
}
