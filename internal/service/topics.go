package service

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const maxTopics = 1000

var topicName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.:@-]{0,127}$`)

// List manages one tenant's WebSub topics. It leaves a topic's URL and Hub empty, for the API to
// fill in.
type Topics struct{ auditor }

func (t Topics) views(topics ...*registry.Topic) []wire.Topic {
	subscriptions := map[string]int{}
	for _, ep := range t.s.deps.Registry.Endpoints(t.tenant) {
		if ep.WebSub != nil {
			subscriptions[ep.WebSub.Topic]++
		}
	}
	return each(topics, func(topic *registry.Topic) wire.Topic {
		return wire.Topic{Name: topic.Name, EventTypes: append([]string{}, topic.EventTypes...), Public: topic.Public,
			Subscriptions: subscriptions[topic.Name],
			CreatedAt:     topic.CreatedAt, UpdatedAt: topic.UpdatedAt}
	})
}

func (t Topics) all(ctx context.Context) ([]*registry.Topic, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := t.s.topics.List()
	return slices.DeleteFunc(all, func(topic *registry.Topic) bool { return topic.Tenant != t.tenant }), err
}

// List lists the tenant's topics.
func (t Topics) List(ctx context.Context, page wire.Page) (list wire.List[wire.Topic], err error) {
	topics, err := t.all(ctx)
	if err != nil {
		return list, err
	}
	topics, list.NextCursor, err = paginate(topics, page, func(topic *registry.Topic) string {
		return fmt.Sprintf("%020d%s", topic.CreatedAt.UnixNano(), topic.Name)
	})
	list.Items = t.views(topics...)
	return list, err
}

func (t Topics) noTopic(name string, err error) error {
	if errors.Is(err, registry.ErrNotFound) {
		return notFound("topic", name).see(TopicResource, t.tenant)
	}
	return err
}

// Get reads one topic.
func (t Topics) Get(ctx context.Context, name string) (wire.Topic, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Topic{}, err
	}
	topic, err := t.s.topics.Get(registry.TopicName(t.tenant, name))
	if err != nil {
		return wire.Topic{}, t.noTopic(name, err)
	}
	return t.views(topic)[0], nil
}

// Put stores a topic in place of any of that name, and returns once its subscriptions follow it.
func (t Topics) Put(ctx context.Context, name string, in wire.Topic) (wire.Topic, error) {
	switch {
	case !topicName.MatchString(name):
		return wire.Topic{}, invalid("name", "is not a topic's name").
			WithHint("use 1 to 128 letters, digits and _ . : @ -, starting with a letter, a digit or _")
	case in.Name != "" && in.Name != name:
		return wire.Topic{}, invalid("name", "differs from the name in the path").WithHint("leave it out")
	}
	own, err := t.all(ctx)
	if err != nil {
		return wire.Topic{}, err
	}
	var warn warnings
	topic, err := t.s.topics.Change(ctx, registry.TopicName(t.tenant, name), func(topic *registry.Topic) (*registry.Topic, error) {
		now := time.Now().UTC()
		if topic == nil && len(own) >= maxTopics {
			return nil, conflict("a tenant may have %d topics", maxTopics).WithHint("delete one")
		} else if topic == nil {
			topic = &registry.Topic{Tenant: t.tenant, Name: name, CreatedAt: now}
		}
		warn = nil
		err := checkEventTypes(t.s.types, t.tenant, in.EventTypes, topic.EventTypes, &warn)
		topic.EventTypes = in.EventTypes
		topic.Public = in.Public
		topic.UpdatedAt = now
		return topic, err
	})
	if err == nil {
		err = t.s.Subscriptions.reconcileTenant(ctx, t.tenant)
	}
	if err := t.audit(ctx, "topic.saved", name, "", err); err != nil {
		return wire.Topic{}, err
	}
	view := t.views(topic)[0]
	view.Warnings = warn
	return view, nil
}

// Delete removes a topic and its subscriptions.
func (t Topics) Delete(ctx context.Context, name string) error {
	if err := t.s.topics.Delete(ctx, registry.TopicName(t.tenant, name)); err != nil {
		return t.noTopic(name, err)
	}
	return t.audit(ctx, "topic.deleted", name, "", t.s.Subscriptions.reconcileTenant(ctx, t.tenant))
}
