package websub

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// freshWait is how long a read waits for the router, and then for the index.
	freshWait = 2 * time.Second
	// maxScanned is how many of a tenant's events are looked through for one that fits a prefix.
	maxScanned = 100_000
	maxScans   = 10_000
)

// serveTopic answers with the data of a topic's latest event, as its subscribers got it.
func (h *Hub) serveTopic(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		return refuse(http.StatusMethodNotAllowed, "a topic can only be read; to subscribe, POST to %s", wire.HubPath)
	}
	if err := h.readers.check(clientOf(r, h.cfg.ClientHeader), "from one address"); err != nil {
		return err
	}
	ref, ok := parseTopicPath(r.URL.Path)
	if !ok {
		return refuse(http.StatusNotFound, noTopic)
	}
	withToken, err := h.deps.Reaches(r, ref.tenant)
	if err == nil {
		err = h.deps.Registry.Sync(r.Context())
	}
	if err != nil {
		return err
	}
	topic, err := h.visible(ref, withToken)
	if err != nil {
		return err
	}
	if topic == nil {
		return refuse(http.StatusNotFound, noTopic)
	}
	data, contentType, err := h.content(r.Context(), topic)
	if err != nil {
		return err
	}
	base := h.deps.BaseURL(r)
	w.Header().Set("Link", `<`+base+wire.HubPath+`>; rel="hub", <`+base+wire.TopicPath(ref.tenant, ref.name)+`>; rel="self"`)
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(data)))
	_, _ = w.Write(data) // it fails only if the caller has gone
	return nil
}

// content is empty text while there is no event, or its payload is not kept: the topic must still
// be there to be discovered.
func (h *Hub) content(ctx context.Context, topic *registry.Topic) (data []byte, contentType string, err error) {
	const nothing = "text/plain; charset=utf-8"
	h.deps.History.Freshen(ctx, freshWait)
	seq, err := h.latest(ctx, topic)
	if err != nil || seq == 0 {
		return nil, nothing, err
	}
	stored, err := h.deps.Broker.Events.Get(ctx, seq)
	if errors.Is(err, stream.ErrNotFound) || err == nil && (stored.Tenant != topic.Tenant || !takes(topic, stored.Type)) {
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

// takes is the router's rule: a tenant's alerts go only where they are asked for by name.
func takes(topic *registry.Topic, eventType string) bool {
	if topic.Tenant != model.SystemTenant && slices.Contains(model.AlertTypes, eventType) {
		return slices.Contains(topic.EventTypes, eventType)
	}
	return model.TypeMatches(topic.EventTypes, eventType)
}

// latest returns the sequence of the topic's latest event, or 0.
func (h *Hub) latest(ctx context.Context, topic *registry.Topic) (seq uint64, err error) {
	open := len(topic.EventTypes) == 0
	for _, pattern := range topic.EventTypes {
		if strings.HasSuffix(pattern, "*") {
			open = true
			continue
		}
		found, err := h.deps.History.Events(ctx, history.EventQuery{Tenant: topic.Tenant, Type: pattern, Limit: 1})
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
	scanned, err := h.scan(ctx, topic)
	return max(seq, scanned), err
}

// scans remembers how far each version of a topic has been searched, since prefixes have no index.
type scans struct {
	mu   sync.Mutex // guards done
	done map[*registry.Topic]scan
}

// scan says that up to the event through, the latest of the topic's is found.
type scan struct{ through, found uint64 }

func (h *Hub) scan(ctx context.Context, topic *registry.Topic) (uint64, error) {
	h.scans.mu.Lock()
	before := h.scans.done[topic]
	h.scans.mu.Unlock()

	now, q := before, history.EventQuery{Tenant: topic.Tenant, Limit: 16}
	for n := 0; n < maxScanned; q.Limit = 1000 {
		page, err := h.deps.History.Events(ctx, q)
		if err != nil {
			return 0, err
		}
		if len(page.Items) > 0 {
			now.through = max(now.through, page.Items[0].Seq)
		}
		i := slices.IndexFunc(page.Items, func(e history.Event) bool { return e.Seq <= before.through || takes(topic, e.Type) })
		if i >= 0 && page.Items[i].Seq > before.through {
			now.found = page.Items[i].Seq
		}
		if n, q.Cursor = n+len(page.Items), page.Next; i >= 0 || q.Cursor == "" {
			break
		}
	}

	h.scans.mu.Lock()
	defer h.scans.mu.Unlock()
	if h.scans.done == nil || len(h.scans.done) >= maxScans {
		h.scans.done = map[*registry.Topic]scan{}
	}
	h.scans.done[topic] = now
	return now.found, nil
}
