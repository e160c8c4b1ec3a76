package service

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// topicFreshWait is how long a read waits for the router, and then for the index.
	topicFreshWait = 2 * time.Second
	// maxScanned is how many of a tenant's events are looked through for one that fits a prefix.
	maxScanned = 100_000
	maxScans   = 10_000
)

// Content returns the data of a topic's latest event, as its subscribers got it. While there is no
// event, or its payload is no longer kept, it is empty text, so that the topic can still be discovered.
func (s *Subscriptions) Content(ctx context.Context, ref TopicRef, withToken bool) (data []byte, contentType string, err error) {
	const nothing = "text/plain; charset=utf-8"
	topic, err := s.findTopic(ctx, ref, withToken)
	if err != nil {
		return nil, "", err
	}
	s.index.Freshen(ctx, topicFreshWait)
	seq, err := s.latest(ctx, topic)
	if err != nil || seq == 0 {
		return nil, nothing, err
	}
	stored, err := s.events.Get(ctx, seq)
	if errors.Is(err, stream.ErrNotFound) || err == nil && (stored.Tenant != topic.Tenant || !topicMatches(topic, stored.Type)) {
		return nil, nothing, nil
	} else if err != nil {
		return nil, "", err
	}
	event, err := stored.Envelope()
	if err != nil {
		return nil, "", err
	}
	return event.Data(), cmp.Or(event.ContentType(), "application/octet-stream"), nil
}

// topicMatches applies the router's rule: a tenant's alerts match only where they are named in full.
func topicMatches(topic *registry.Topic, eventType string) bool {
	if topic.Tenant != model.SystemTenant && slices.Contains(model.AlertTypes, eventType) {
		return slices.Contains(topic.EventTypes, eventType)
	}
	return model.TypeMatches(topic.EventTypes, eventType)
}

// latest returns the sequence of the topic's latest event, or 0.
func (s *Subscriptions) latest(ctx context.Context, topic *registry.Topic) (seq uint64, err error) {
	open := len(topic.EventTypes) == 0
	for _, pattern := range topic.EventTypes {
		if strings.HasSuffix(pattern, "*") {
			open = true
			continue
		}
		found, err := s.index.Events(ctx, history.EventQuery{Tenant: topic.Tenant, Type: pattern, Limit: 1})
		if err != nil {
			return 0, err
		}
		if len(found.Items) > 0 {
			seq = max(seq, found.Items[0].Seq)
		}
	}
	if !open {
		return seq, nil
	}
	scanned, err := s.scan(ctx, topic)
	return max(seq, scanned), err
}

// scans remembers how far each version of a topic has been searched, because the history has no
// index for prefixes of event types.
type scans struct {
	mu   sync.Mutex // guards done
	done map[*registry.Topic]scan
}

// scan is the result of a search for a topic's latest event.
type scan struct {
	through uint64 // the newest of the tenant's events that was looked at
	found   uint64 // the newest that matched the topic, or 0
}

func (s *Subscriptions) scan(ctx context.Context, topic *registry.Topic) (uint64, error) {
	s.scans.mu.Lock()
	before := s.scans.done[topic]
	s.scans.mu.Unlock()

	now := before
	q := history.EventQuery{Tenant: topic.Tenant, Limit: 16}
	for n := 0; n < maxScanned; q.Limit = 1000 {
		page, err := s.index.Events(ctx, q)
		if err != nil {
			return 0, err
		}
		if len(page.Items) > 0 {
			now.through = max(now.through, page.Items[0].Seq)
		}
		i := slices.IndexFunc(page.Items, func(e history.Event) bool { return e.Seq <= before.through || topicMatches(topic, e.Type) })
		if i >= 0 && page.Items[i].Seq > before.through {
			now.found = page.Items[i].Seq
		}
		n += len(page.Items)
		q.Cursor = page.Next
		if i >= 0 || q.Cursor == "" {
			break
		}
	}

	s.scans.mu.Lock()
	defer s.scans.mu.Unlock()
	if s.scans.done == nil || len(s.scans.done) >= maxScans {
		s.scans.done = map[*registry.Topic]scan{}
	}
	s.scans.done[topic] = now
	return now.found, nil
}
