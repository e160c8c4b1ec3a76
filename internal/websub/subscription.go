package websub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// find returns the subscriptions of a callback to a topic, newest first, and counts the topic's
// others. There is more than one only for a moment, when two hubs have each made one.
func (h *Hub) find(ref topicRef, callback string) (own []*model.Endpoint, others int, err error) {
	masked := registry.MaskURL(callback)
	for _, ep := range h.deps.Registry.Endpoints(ref.tenant) {
		if ep.WebSub == nil || ep.WebSub.Topic != ref.name {
			continue
		}
		var secrets model.Secrets
		if ep.URL == masked {
			if secrets, err = h.deps.Registry.Secrets(ep); err != nil {
				return nil, 0, err
			}
		}
		if secrets.URL == callback {
			own = append(own, ep)
		} else {
			others++
		}
	}
	return own, others, nil
}

// validate returns the topic of a request and the subscriptions that it renews, or a denial.
func (h *Hub) validate(ctx context.Context, req request) (*registry.Topic, []*model.Endpoint, error) {
	if err := h.deps.Registry.Sync(ctx); err != nil {
		return nil, nil, err
	}
	topic, err := h.visible(req.topic, req.withToken)
	if err != nil {
		return nil, nil, err
	}
	if topic == nil {
		return nil, nil, denial(noTopic)
	}
	own, others, err := h.find(req.topic, req.callback)
	if err == nil && len(own) == 0 && others >= h.cfg.MaxSubscriptions {
		err = denial(fmt.Sprintf("the topic is at its limit of %d subscriptions", h.cfg.MaxSubscriptions))
	}
	return topic, own, err
}

// store makes or renews the subscription of a verified request.
func (h *Hub) store(ctx context.Context, req request, until time.Time) error {
	err := h.byTopic.with(ctx, pairKey(req.topic, ""), func() error {
		topic, own, err := h.validate(ctx, req)
		if err != nil {
			return err
		}
		if len(own) == 0 {
			ep, secrets := model.NewEndpoint(topic.Tenant), model.Secrets{}
			req.apply(&ep, &secrets, topic, until)
			_, err = h.deps.Registry.Create(ctx, ep, secrets)
			return err
		}
		_, err = h.deps.Registry.Amend(ctx, own[0].ID, func(ep *model.Endpoint, secrets *model.Secrets) error {
			req.apply(ep, secrets, topic, until)
			ep.UpdatedAt = time.Now().UTC()
			ep.Resumes++ // the callback has just answered, so an earlier 410 or an open breaker is past
			return nil
		})
		return err
	})
	if err != nil {
		return err
	}
	// The topic may have changed, or another hub made the same subscription, just before the write.
	return h.Follow(ctx, req.topic.tenant)
}

func (req request) apply(ep *model.Endpoint, secrets *model.Secrets, topic *registry.Topic, until time.Time) {
	ep.EventTypes, ep.Format, ep.Signature = topic.EventTypes, model.Binary, string(signature.GitHub)
	ep.WebSub = &model.WebSub{Topic: topic.Name, TopicURL: req.base + wire.TopicPath(topic.Tenant, topic.Name),
		HubURL: req.base + wire.HubPath, Until: until.UTC(), WithToken: req.withToken}
	ep.Keys, *secrets = nil, model.Secrets{URL: req.callback}
	if req.secret != "" {
		key := model.Key{ID: model.NewID("key_"), CreatedAt: time.Now().UTC()}
		ep.Keys, secrets.Keys = []model.Key{key}, map[string]string{key.ID: req.secret}
	}
}

// drop ends the subscription of a verified request, if there is one.
func (h *Hub) drop(ctx context.Context, req request) error {
	if err := h.deps.Registry.Sync(ctx); err != nil {
		return err
	}
	own, _, err := h.find(req.topic, req.callback)
	return errors.Join(err, h.remove(ctx, own))
}

func (h *Hub) remove(ctx context.Context, eps []*model.Endpoint) error {
	for _, ep := range eps {
		if err := h.deps.Registry.Delete(ctx, ep.ID); err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}

// Follow brings a tenant's subscriptions into line with its topics.
func (h *Hub) Follow(ctx context.Context, tenant string) error {
	return h.tidy(ctx, h.deps.Registry.Endpoints(tenant))
}

// fate is what a subscription needs.
type fate int

const (
	keep fate = iota
	retype
	expire
	revoke
)

func (h *Hub) fateOf(ep *model.Endpoint) (fate, *registry.Topic, error) {
	topic, err := h.visible(topicRef{ep.Tenant, ep.WebSub.Topic}, ep.WebSub.WithToken)
	switch {
	case err != nil:
		return keep, nil, err
	case !time.Now().Before(ep.WebSub.Until):
		return expire, topic, nil
	case topic == nil:
		return revoke, nil, nil
	case !slices.Equal(topic.EventTypes, ep.EventTypes):
		return retype, topic, nil
	}
	return keep, topic, nil
}

// tidy gives each subscription among eps its fate, and removes doubles. Every hub does so; each
// write is decided afresh on the latest records, so only one of them takes effect.
func (h *Hub) tidy(ctx context.Context, eps []*model.Endpoint) error {
	type pair struct {
		topic     topicRef
		maskedURL string
	}
	var g errgroup.Group
	g.SetLimit(16)
	seen := map[pair]bool{}
	for _, ep := range eps {
		if ep.WebSub == nil {
			continue
		}
		if f, _, err := h.fateOf(ep); f != keep || err != nil {
			g.Go(func() error { return h.enforce(ctx, ep.ID) })
		}
		p := pair{topicRef{ep.Tenant, ep.WebSub.Topic}, ep.URL}
		if seen[p] {
			g.Go(func() error { return h.keepNewest(ctx, p.topic, ep) })
		}
		seen[p] = true
	}
	return g.Wait()
}

func (h *Hub) keepNewest(ctx context.Context, ref topicRef, ep *model.Endpoint) error {
	secrets, err := h.deps.Registry.Secrets(ep)
	if err != nil {
		return err
	}
	own, _, err := h.find(ref, secrets.URL)
	if len(own) < 2 {
		return err
	}
	return h.remove(ctx, own[1:])
}

var errSettled = errors.New("the subscription needs no change")

func (h *Hub) enforce(ctx context.Context, id string) error {
	var (
		f        fate
		callback string
	)
	ep, err := h.deps.Registry.Amend(ctx, id, func(ep *model.Endpoint, secrets *model.Secrets) (err error) {
		var topic *registry.Topic
		switch f, topic, err = h.fateOf(ep); {
		case err != nil:
			return err
		case f == keep:
			return errSettled
		case f == retype:
			ep.EventTypes = topic.EventTypes
		default:
			callback = secrets.URL
			ep.Deleted, *secrets = true, model.Secrets{}
		}
		return nil
	})
	if errors.Is(err, errSettled) || errors.Is(err, registry.ErrNotFound) {
		return nil
	}
	if err != nil || f != revoke {
		return err
	}
	tell := errand{key: pairKey(topicRef{ep.Tenant, ep.WebSub.Topic}, callback), run: func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, time.Hour) // a topic's denials all wait their turn at once
		defer cancel()
		h.deny(ctx, "tenant "+ep.Tenant, callback, ep.WebSub.TopicURL, noTopic)
	}}
	select {
	case h.errands <- tell:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
