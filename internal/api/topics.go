package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const maxTopics = 1000

var topicName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.:@-]{0,127}$`)

func (s *Service) routeTopics() {
	const tag, path = "WebSub", tenantPath + "/topics/{name}"
	type byName struct {
		Name string `path:"name"`
	}
	handle(s, operation{id: "list-topics", tag: tag, method: http.MethodGet, path: tenantPath + "/topics",
		summary: "List topics"}, s.asTenant,
		func(c call[Tenant, wire.Page, none]) (wire.List[wire.Topic], error) {
			return c.as.Topics(c, s.BaseURL(c.r), c.params)
		})
	handle(s, operation{id: "get-topic", tag: tag, method: http.MethodGet, path: path,
		summary: "Read a topic"}, s.asTenant,
		func(c call[Tenant, byName, none]) (wire.Topic, error) {
			return c.as.Topic(c, s.BaseURL(c.r), c.params.Name)
		})
	handle(s, operation{id: "put-topic", tag: tag, method: http.MethodPut, path: path,
		summary: "Create or replace a topic; its subscriptions follow"}, s.asTenant,
		func(c call[Tenant, byName, wire.Topic]) (wire.Topic, error) {
			return c.as.PutTopic(c, s.BaseURL(c.r), c.params.Name, c.body)
		})
	handle(s, operation{id: "delete-topic", tag: tag, method: http.MethodDelete, path: path,
		summary: "Delete a topic and deny its subscriptions", status: http.StatusNoContent}, s.asTenant,
		func(c call[Tenant, byName, none]) (none, error) { return none{}, c.as.DeleteTopic(c, c.params.Name) })
}

func (t Tenant) topicViews(base string, topics ...*registry.Topic) []wire.Topic {
	subscriptions := map[string]int{}
	for _, ep := range t.s.deps.Registry.Endpoints(t.name) {
		if ep.WebSub != nil {
			subscriptions[ep.WebSub.Topic]++
		}
	}
	return each(topics, func(topic *registry.Topic) wire.Topic {
		return wire.Topic{Name: topic.Name, EventTypes: append([]string{}, topic.EventTypes...), Public: topic.Public,
			URL: base + wire.TopicPath(t.name, topic.Name), Hub: base + wire.HubPath, Subscriptions: subscriptions[topic.Name],
			CreatedAt: topic.CreatedAt, UpdatedAt: topic.UpdatedAt}
	})
}

func (t Tenant) ownTopics(ctx context.Context) ([]*registry.Topic, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	all, err := t.s.topics.List()
	return slices.DeleteFunc(all, func(topic *registry.Topic) bool { return topic.Tenant != t.name }), err
}

// Topics lists the tenant's topics. base is the address of the hub, as BaseURL gives it.
func (t Tenant) Topics(ctx context.Context, base string, page wire.Page) (list wire.List[wire.Topic], err error) {
	topics, err := t.ownTopics(ctx)
	if err != nil {
		return list, err
	}
	topics, list.NextCursor, err = paginate(topics, page, func(topic *registry.Topic) string {
		return fmt.Sprintf("%020d%s", topic.CreatedAt.UnixNano(), topic.Name)
	})
	list.Items = t.topicViews(base, topics...)
	return list, err
}

func (t Tenant) noTopic(name string, err error) error {
	if errors.Is(err, registry.ErrNotFound) {
		return notFound("topic", name, "/v1/tenants/"+t.name+"/topics")
	}
	return err
}

// Topic reads one topic.
func (t Tenant) Topic(ctx context.Context, base, name string) (wire.Topic, error) {
	if err := t.s.deps.Registry.Sync(ctx); err != nil {
		return wire.Topic{}, err
	}
	topic, err := t.s.topics.Get(registry.TopicName(t.name, name))
	if err != nil {
		return wire.Topic{}, t.noTopic(name, err)
	}
	return t.topicViews(base, topic)[0], nil
}

// PutTopic stores a topic in place of any of that name, and returns once its subscriptions follow it.
func (t Tenant) PutTopic(ctx context.Context, base, name string, in wire.Topic) (wire.Topic, error) {
	switch {
	case !topicName.MatchString(name):
		return wire.Topic{}, invalid("name", "is not a topic's name; use 1 to 128 letters, digits and _ . : @ -, starting with a letter, a digit or _")
	case in.Name != "" && in.Name != name:
		return wire.Topic{}, invalid("name", "differs from the name in the path; leave it out")
	}
	own, err := t.ownTopics(ctx)
	if err != nil {
		return wire.Topic{}, err
	}
	var change edited
	topic, err := t.s.topics.Change(ctx, registry.TopicName(t.name, name), func(topic *registry.Topic) (*registry.Topic, error) {
		now := time.Now().UTC()
		if topic == nil && len(own) >= maxTopics {
			return nil, conflict("a tenant may have %d topics; delete one", maxTopics)
		} else if topic == nil {
			topic = &registry.Topic{Tenant: t.name, Name: name, CreatedAt: now}
		}
		change = edited{}
		err := t.checkEventTypes(in.EventTypes, topic.EventTypes, &change)
		topic.EventTypes, topic.Public, topic.UpdatedAt = in.EventTypes, in.Public, now
		return topic, err
	})
	if err == nil {
		err = t.topicChanged(ctx)
	}
	if err != nil {
		return wire.Topic{}, err
	}
	view := t.topicViews(base, topic)[0]
	view.Warnings = change.warnings
	return view, nil
}

// DeleteTopic removes a topic and its subscriptions.
func (t Tenant) DeleteTopic(ctx context.Context, name string) error {
	if err := t.s.topics.Delete(ctx, registry.TopicName(t.name, name)); err != nil {
		return t.noTopic(name, err)
	}
	return t.topicChanged(ctx)
}

func (t Tenant) topicChanged(ctx context.Context) error {
	if t.s.deps.TopicChanged == nil {
		return nil
	}
	return t.s.deps.TopicChanged(ctx, t.name)
}
