// Package handshake asks subscribers for consent, as the CloudEvents HTTP Webhook specification has
// it, on behalf of each endpoint with verify.
//
// How far a handshake has come is in the endpoint's record. A hub claims the next request by
// moving its due time, so any number of hubs can run this, and any of them can stop.
package handshake

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	// maxAsking bounds one hub's requests under way. maxAskingPerTenant keeps one tenant's
	// unresponsive endpoints from taking them all.
	maxAsking          = 64
	maxAskingPerTenant = 8
	// verifyWait is how long an owner's change waits for the subscriber's answer.
	verifyWait = 3 * time.Second
	// callbackWait is how long a subscriber that sent a blank response has to call back, before it
	// is asked again without a callback.
	callbackWait = 500 * time.Millisecond
	// callMargin is what a call may take beyond the endpoint's timeout.
	callMargin = 5 * time.Second
	faultWait  = 2 * time.Second
)

// Config holds the settings of a Verifier.
type Config struct {
	// Origin is the DNS name of this sender. It is required.
	Origin string
	// BaseURL is how subscribers reach a hub. Without it they are offered no callback.
	BaseURL string
	// Master makes the callback URLs. It is required.
	Master  registry.Keyring
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Verifier carries out handshakes, and serves their callbacks under Path.
type Verifier struct {
	control broker.Control
	reg     *registry.Registry
	cfg     Config
	results *prometheus.CounterVec
	wake    chan struct{}
}

var hostName = regexp.MustCompile(`^[A-Za-z0-9_.:-]{1,253}$`)

// New validates cfg. The registry must be running while the Verifier is.
func New(control broker.Control, reg *registry.Registry, cfg Config) (*Verifier, error) {
	if !hostName.MatchString(cfg.Origin) {
		return nil, fmt.Errorf("the origin %.80q is not a DNS name; set --webhook-origin to one such as hooks.example.com", cfg.Origin)
	}
	if len(cfg.Master) == 0 {
		return nil, errors.New("handshake: a master key is required")
	}
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	return &Verifier{control: control, reg: reg, cfg: cfg, wake: make(chan struct{}, 1),
		results: promauto.With(cfg.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "outrider_handshakes_total", Help: "CloudEvents handshakes, by result: consented, called_back, refused or fault.",
		}, []string{"result"}),
	}, nil
}

// Verify has an endpoint that has just been stored asked at once, and waits a little for the result.
func (v *Verifier) Verify(ctx context.Context, ep *model.Endpoint) {
	select {
	case v.wake <- struct{}{}:
	default:
	}
	v.await(ctx, ep.ID, verifyWait, func(ep *model.Endpoint) bool { return current(ep) != nil && current(ep).Failure != "" })
}

// await waits until an endpoint no longer needs consent, or enough returns true for it. It returns
// false if limit passes first.
func (v *Verifier) await(ctx context.Context, id string, limit time.Duration, enough func(*model.Endpoint) bool) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		changed := v.reg.Changed()
		if ep, ok := v.reg.Endpoint(id); !ok || !waiting(ep) || enough(ep) {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// Run asks every endpoint that is due, until ctx ends.
func (v *Verifier) Run(ctx context.Context) error {
	type request struct {
		tenant, endpoint string
		generation       uint64
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	asking := map[request]bool{}
	byTenant := map[string]int{}
	done := make(chan request, maxAsking)
	unverified := v.reg.Select(waiting)
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		case <-v.wake:
		case t := <-done:
			delete(asking, t)
			byTenant[t.tenant]--
			if byTenant[t.tenant] == 0 {
				delete(byTenant, t.tenant)
			}
		}
		now := time.Now()
		for _, ep := range unverified() {
			t := request{ep.Tenant, ep.ID, generation(ep)}
			if !due(ep, now) || asking[t] || len(asking) >= maxAsking || byTenant[t.tenant] >= maxAskingPerTenant {
				continue
			}
			asking[t] = true
			byTenant[t.tenant]++
			wg.Go(func() {
				if err := v.attempt(ctx, ep.ID); err != nil && !overtaken(err) && ctx.Err() == nil {
					v.cfg.Log.Warn("cannot store the state of a handshake; it will be repeated", "endpoint", ep.ID, "error", err)
					retry.Sleep(ctx, faultWait)
				}
				done <- t
			})
		}
	}
}

var errOvertaken = errors.New("the endpoint has changed, or another hub was first")

func overtaken(err error) bool {
	return errors.Is(err, errOvertaken) || errors.Is(err, registry.ErrNotFound)
}

// attempt claims an endpoint's next request, sends it and stores the result.
func (v *Verifier) attempt(ctx context.Context, id string) error {
	asked, err := v.reg.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
		if !due(ep, time.Now()) {
			return errOvertaken
		}
		ep.Handshake = cmp.Or(current(ep), &model.Handshake{Round: generation(ep)})
		ep.Handshake.Origin = v.cfg.Origin
		ep.Handshake.Due = time.Now().UTC().Add(ep.Timeout + callMargin)
		return nil
	})
	if err != nil {
		return err
	}
	response, fault := v.ask(ctx, asked, v.callbackURL(asked))
	if fault == nil && v.cfg.BaseURL != "" && isBlank(response) {
		if v.await(ctx, id, callbackWait, func(ep *model.Endpoint) bool { return generation(ep) != generation(asked) }) {
			return errOvertaken
		}
		response, fault = v.ask(ctx, asked, "")
	}
	consent, refusal := parseConsent(response, v.cfg.Origin, wantedRate(asked))
	result := "consented"
	_, err = v.reg.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
		// The request may have gone to a newer URL than the one claimed, so after any change its
		// response is discarded.
		h := current(ep)
		switch {
		case !waiting(ep) || h == nil || h.Round != generation(asked):
			return errOvertaken
		case fault != nil:
			h.Failure = "no dispatcher has been able to ask it yet"
			h.Due = time.Now().UTC().Add(faultWait)
			result = "fault"
		case refusal != nil:
			h.Refusals++
			h.Failure = refusal.Error()
			h.Due = time.Now().UTC().Add(backoff(h.Refusals))
			result = "refused"
		default:
			ep.Consent = consent
			ep.Handshake = nil
		}
		return nil
	})
	if err == nil {
		v.results.WithLabelValues(result).Inc()
		v.cfg.Log.Info("handshake", "tenant", asked.Tenant, "endpoint", id, "result", result, "error", cmp.Or(fault, refusal))
	}
	return err
}

// ask has the endpoint's dispatcher send the OPTIONS request. An error means that Outrider could
// not send it.
func (v *Verifier) ask(ctx context.Context, ep *model.Endpoint, callback string) (model.Response, error) {
	header := http.Header{}
	header.Set(requestOrigin, v.cfg.Origin)
	if rate := wantedRate(ep); rate > 0 {
		header.Set(requestRate, strconv.Itoa(rate))
	}
	if callback != "" {
		header.Set(requestCallback, callback)
	}
	fetch := &model.Fetch{Method: http.MethodOptions, Header: header, AsEndpoint: true}
	return v.control.Call(ctx, model.Call{Queue: ep.Queue(), Revision: ep.Revision, Fetch: fetch}, ep.Timeout+callMargin)
}
