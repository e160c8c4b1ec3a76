package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const revocationBuffer = 1000

// Revocation reports a subscription that ended because its topic was deleted or made private.
type Revocation struct {
	Topic              TopicRef
	TopicURL, Callback string
}

// Revoked gives the revocations that this hub made, so that their subscribers can be told. It must
// be read: once its buffer is full, Sweep and changes to topics wait for the reader.
func (s *Subscriptions) Revoked() <-chan Revocation { return s.revoked }

// Sweep ends the subscriptions whose lease is over, and brings the rest into line with their
// topics. Only one goroutine may call it at a time.
func (s *Subscriptions) Sweep(ctx context.Context) error { return s.reconcile(ctx, s.all()) }

// reconcileTenant is Sweep for one tenant.
func (s *Subscriptions) reconcileTenant(ctx context.Context, tenant string) error {
	return s.reconcile(ctx, s.registry.Endpoints(tenant))
}

// subscriptionAction is what must be done to bring a subscription into line with its topic and lease.
type subscriptionAction int

const (
	noAction subscriptionAction = iota
	copyEventTypes
	expire
	revoke
)

func topicOf(ep *model.Endpoint) TopicRef { return TopicRef{Tenant: ep.Tenant, Name: ep.WebSub.Topic} }

func (s *Subscriptions) actionFor(ep *model.Endpoint) (subscriptionAction, *registry.Topic, error) {
	topic, err := s.visibleTopic(topicOf(ep), ep.WebSub.WithToken)
	switch {
	case err != nil:
		return noAction, nil, err
	case !time.Now().Before(ep.WebSub.Until):
		return expire, topic, nil
	case topic == nil:
		return revoke, nil, nil
	case !slices.Equal(topic.EventTypes, ep.EventTypes):
		return copyEventTypes, topic, nil
	}
	return noAction, topic, nil
}

// reconcile acts on each subscription among eps that needs it, and removes duplicates. Several hubs
// may do so at once: each write is decided again on the latest record, so only one takes effect.
func (s *Subscriptions) reconcile(ctx context.Context, eps []*model.Endpoint) error {
	type pair struct {
		topic     TopicRef
		maskedURL string
	}
	var g errgroup.Group
	g.SetLimit(16)
	seen := map[pair]bool{}
	for _, ep := range eps {
		if ep.WebSub == nil {
			continue
		}
		if action, _, err := s.actionFor(ep); action != noAction || err != nil {
			g.Go(func() error { return s.reconcileOne(ctx, ep.ID) })
		}
		p := pair{topicOf(ep), ep.URL}
		if seen[p] {
			g.Go(func() error { return s.keepNewest(ctx, ep) })
		}
		seen[p] = true
	}
	return g.Wait()
}

func (s *Subscriptions) keepNewest(ctx context.Context, ep *model.Endpoint) error {
	secrets, err := s.registry.Secrets(ep)
	if err != nil {
		return err
	}
	own, _, err := s.find(topicOf(ep), secrets.URL)
	if len(own) < 2 {
		return err
	}
	return s.remove(ctx, own[1:])
}

var errUnchanged = errors.New("the subscription needs no change")

func (s *Subscriptions) reconcileOne(ctx context.Context, id string) error {
	var (
		action   subscriptionAction
		callback string
	)
	ep, err := s.registry.Amend(ctx, id, func(ep *model.Endpoint, secrets *model.Secrets) (err error) {
		var topic *registry.Topic
		action, topic, err = s.actionFor(ep)
		switch {
		case err != nil:
			return err
		case action == noAction:
			return errUnchanged
		case action == copyEventTypes:
			ep.EventTypes = topic.EventTypes
		default:
			callback = secrets.URL
			ep.Deleted = true
			*secrets = model.Secrets{}
		}
		return nil
	})
	if errors.Is(err, errUnchanged) || errors.Is(err, registry.ErrNotFound) {
		return nil
	}
	if err != nil || action != revoke {
		return err
	}
	select {
	case s.revoked <- Revocation{Topic: topicOf(ep), TopicURL: ep.WebSub.TopicURL, Callback: callback}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
