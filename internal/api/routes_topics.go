package api

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

func (s *Server) routeTopics() {
	const tag, path = "WebSub", tenantPath + "/topics/{name}"
	type byName struct {
		Name string `path:"name"`
	}
	handle(s, operation{id: "list-topics", tag: tag, method: http.MethodGet, path: tenantPath + "/topics",
		summary: "List topics"}, s.asTenant,
		func(c call[service.Tenant, wire.Page, none]) (wire.List[wire.Topic], error) {
			list, err := c.as.Topics().List(c, c.params)
			for i, topic := range list.Items {
				list.Items[i] = s.withURLs(c.r, topic)
			}
			return list, err
		})
	handle(s, operation{id: "get-topic", tag: tag, method: http.MethodGet, path: path,
		summary: "Read a topic"}, s.asTenant,
		func(c call[service.Tenant, byName, none]) (wire.Topic, error) {
			topic, err := c.as.Topics().Get(c, c.params.Name)
			return s.withURLs(c.r, topic), err
		})
	handle(s, operation{id: "put-topic", tag: tag, method: http.MethodPut, path: path,
		summary: "Create or replace a topic; its subscriptions follow"}, s.asTenant,
		func(c call[service.Tenant, byName, wire.Topic]) (wire.Topic, error) {
			topic, err := c.as.Topics().Put(c, c.params.Name, c.body)
			return s.withURLs(c.r, topic), err
		})
	handle(s, operation{id: "delete-topic", tag: tag, method: http.MethodDelete, path: path,
		summary: "Delete a topic and deny its subscriptions", status: http.StatusNoContent}, s.asTenant,
		func(c call[service.Tenant, byName, none]) (none, error) {
			return none{}, c.as.Topics().Delete(c, c.params.Name)
		})
}

// withURLs adds the addresses at which the sender of r can read a topic and subscribe to it.
func (s *Server) withURLs(r *http.Request, topic wire.Topic) wire.Topic {
	base := web.BaseURL(r, s.service.PublicURL())
	topic.URL = base + wire.TopicPath(r.PathValue("tenant"), topic.Name)
	topic.Hub = base + wire.HubPath
	return topic
}
