package service

import (
	"context"
	"errors"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/keyedsem"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// TopicRef names a topic, which may not exist.
type TopicRef struct{ Tenant, Name string }

// Subscription is a subscriber's request for a topic's events.
type Subscription struct {
	Topic    TopicRef
	Callback string
	// Secret signs the deliveries. It may be empty.
	Secret string
	// WithToken says that the request had a token that reaches the tenant, as a private topic requires.
	WithToken bool
	// TopicURL and HubURL are the addresses that each delivery links to.
	TopicURL, HubURL string
}

// Subscriptions keeps the WebSub subscriptions. Each is stored as an endpoint, so its deliveries are
// queued, retried and recorded like any other. The caller verifies a subscriber's intent first.
type Subscriptions struct {
	registry *registry.Registry
	topics   *registry.Collection[registry.Topic]
	index    *history.History
	events   *broker.Events

	all     func() []*model.Endpoint // every subscription; only Sweep calls it
	adding  *keyedsem.Semaphore      // by topic; held from counting its subscriptions to adding one
	revoked chan Revocation
	scans   scans
}

func newSubscriptions(reg *registry.Registry, index *history.History, events *broker.Events) *Subscriptions {
	return &Subscriptions{
		registry: reg,
		topics:   registry.Topics(reg),
		index:    index,
		events:   events,
		all:      reg.Select(func(ep *model.Endpoint) bool { return ep.WebSub != nil }),
		adding:   keyedsem.New(1),
		revoked:  make(chan Revocation, revocationBuffer),
	}
}

// NoTopic is the refusal for a topic that is absent or private. It does not say which, so that a
// stranger cannot find out the names of private topics.
func NoTopic() *Error {
	return Errorf(NotFound, "", "there is no such topic, or it needs its tenant's token")
}

// visibleTopic returns a topic, or nil if there is none that the caller may know of.
func (s *Subscriptions) visibleTopic(ref TopicRef, withToken bool) (*registry.Topic, error) {
	topic, err := s.topics.Get(registry.TopicName(ref.Tenant, ref.Name))
	if errors.Is(err, registry.ErrNotFound) || err == nil && !topic.Public && !withToken {
		return nil, nil
	}
	return topic, err
}

// findTopic catches up with the other hubs, and returns a topic that the caller may know of.
func (s *Subscriptions) findTopic(ctx context.Context, ref TopicRef, withToken bool) (*registry.Topic, error) {
	if err := s.registry.Sync(ctx); err != nil {
		return nil, err
	}
	topic, err := s.visibleTopic(ref, withToken)
	if err == nil && topic == nil {
		return nil, NoTopic()
	}
	return topic, err
}

// find returns the subscriptions of a callback to a topic, newest first, and counts the topic's
// others. There is more than one only for a moment, when two hubs have each made one.
func (s *Subscriptions) find(ref TopicRef, callback string) (own []*model.Endpoint, others int, err error) {
	masked := registry.MaskURL(callback)
	for _, ep := range s.registry.Endpoints(ref.Tenant) {
		if ep.WebSub == nil || ep.WebSub.Topic != ref.Name {
			continue
		}
		var secrets model.Secrets
		if ep.URL == masked {
			if secrets, err = s.registry.Secrets(ep); err != nil {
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

// Check returns the [*Error] with which Put would refuse sub now, if any.
func (s *Subscriptions) Check(ctx context.Context, sub Subscription, maxPerTopic int) error {
	_, _, err := s.validate(ctx, sub, maxPerTopic)
	return err
}

// validate returns the topic of sub, and the stored subscriptions that sub renews.
func (s *Subscriptions) validate(ctx context.Context, sub Subscription, maxPerTopic int) (*registry.Topic, []*model.Endpoint, error) {
	topic, err := s.findTopic(ctx, sub.Topic, sub.WithToken)
	if err != nil {
		return nil, nil, err
	}
	own, others, err := s.find(sub.Topic, sub.Callback)
	if err == nil && len(own) == 0 && others >= maxPerTopic {
		err = conflict("the topic is at its limit of %d subscriptions", maxPerTopic)
	}
	return topic, own, err
}

// Put makes or renews a subscription, with a lease that ends at until.
func (s *Subscriptions) Put(ctx context.Context, sub Subscription, until time.Time, maxPerTopic int) error {
	err := s.adding.Do(ctx, registry.TopicName(sub.Topic.Tenant, sub.Topic.Name), func() error {
		topic, own, err := s.validate(ctx, sub, maxPerTopic)
		if err != nil {
			return err
		}
		if len(own) == 0 {
			ep := model.NewEndpoint(topic.Tenant)
			var secrets model.Secrets
			sub.apply(&ep, &secrets, topic, until)
			_, err = s.registry.Create(ctx, ep, secrets)
			return err
		}
		_, err = s.registry.Amend(ctx, own[0].ID, func(ep *model.Endpoint, secrets *model.Secrets) error {
			sub.apply(ep, secrets, topic, until)
			ep.UpdatedAt = time.Now().UTC()
			ep.Resumes++ // the callback has just responded, so an earlier 410 or an open breaker no longer applies
			return nil
		})
		return err
	})
	if err != nil {
		return err
	}
	// The topic may have changed, or another hub made the same subscription, just before the write.
	return s.reconcileTenant(ctx, sub.Topic.Tenant)
}

func (sub Subscription) apply(ep *model.Endpoint, secrets *model.Secrets, topic *registry.Topic, until time.Time) {
	ep.EventTypes = topic.EventTypes
	ep.Format = model.Binary
	ep.Signature = string(signature.GitHub)
	ep.WebSub = &model.WebSub{Topic: topic.Name, TopicURL: sub.TopicURL, HubURL: sub.HubURL, Until: until.UTC(), WithToken: sub.WithToken}
	ep.Keys = nil
	*secrets = model.Secrets{URL: sub.Callback}
	if sub.Secret != "" {
		key := model.Key{ID: model.NewID(keyPrefix), CreatedAt: time.Now().UTC()}
		ep.Keys = []model.Key{key}
		secrets.Keys = map[string]string{key.ID: sub.Secret}
	}
}

// Delete ends a callback's subscription to a topic, if it has one.
func (s *Subscriptions) Delete(ctx context.Context, ref TopicRef, callback string) error {
	if err := s.registry.Sync(ctx); err != nil {
		return err
	}
	own, _, err := s.find(ref, callback)
	return errors.Join(err, s.remove(ctx, own))
}

func (s *Subscriptions) remove(ctx context.Context, eps []*model.Endpoint) error {
	for _, ep := range eps {
		if err := s.registry.Delete(ctx, ep.ID); err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
	}
	return nil
}
