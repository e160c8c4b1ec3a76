package api

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

func (s *Server) routeHistory() {
	const tag = "History"
	type (
		byWebhookID struct {
			ID string `path:"webhook_id"`
		}
		pageOfEvents struct {
			wire.EventFilter
			wire.Page
		}
		allEvents struct {
			wire.EventFilter
			Payloads bool `query:"payloads" doc:"Add each event's bytes, as payload_text."`
		}
		pageOfDeliveries struct {
			wire.DeliveryFilter
			wire.Page
		}
	)
	handle(s, operation{id: "list-events", tag: tag, method: http.MethodGet, path: tenantPath + "/events",
		summary: "List events"}, s.asTenant,
		func(c call[service.Tenant, pageOfEvents, none]) (wire.List[wire.Event], error) {
			return c.as.History().Events(c, c.params.EventFilter, c.params.Page)
		})
	handle(s, operation{id: "get-event", tag: tag, method: http.MethodGet, path: tenantPath + "/events/{webhook_id}",
		summary: "Read an event, with its payload while that is kept, and why endpoints did not take it"}, s.asTenant,
		func(c call[service.Tenant, byWebhookID, none]) (wire.Event, error) {
			return c.as.History().ExplainedEvent(c, c.params.ID)
		})
	handle(s, operation{id: "get-event-payload", tag: tag, method: http.MethodGet, path: tenantPath + "/events/{webhook_id}/payload",
		summary: "Read an event's exact bytes", streams: envelope.MediaType}, s.asTenant,
		func(c call[service.Tenant, byWebhookID, none]) (download, error) {
			payload, err := c.as.History().EventPayload(c, c.params.ID)
			return rawBody(envelope.MediaType, payload), err
		})
	handle(s, operation{id: "list-deliveries", tag: tag, method: http.MethodGet, path: tenantPath + "/deliveries",
		summary: "List deliveries"}, s.asTenant,
		func(c call[service.Tenant, pageOfDeliveries, none]) (wire.List[wire.Delivery], error) {
			return c.as.History().Deliveries(c, c.params.DeliveryFilter, c.params.Page)
		})
	handle(s, operation{id: "get-delivery", tag: tag, method: http.MethodGet, path: deliveryPath,
		summary: "Read a delivery"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Delivery, error) {
			return c.as.History().Delivery(c, c.params.ID)
		})
	handle(s, operation{id: "get-delivery-payload", tag: tag, method: http.MethodGet, path: deliveryPath + "/payload",
		summary: "Read the exact bytes of a delivery's event", streams: envelope.MediaType}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (download, error) {
			payload, err := c.as.History().DeliveryPayload(c, c.params.ID)
			return rawBody(envelope.MediaType, payload), err
		})
	handle(s, operation{id: "list-attempts", tag: tag, method: http.MethodGet, path: deliveryPath + "/attempts",
		summary: "List a delivery's attempts"}, s.asTenant,
		func(c call[service.Tenant, pageByID, none]) (wire.List[wire.Attempt], error) {
			return c.as.History().Attempts(c, c.params.ID, c.params.Page)
		})
	handle(s, operation{id: "get-series", tag: tag, method: http.MethodGet, path: tenantPath + "/series",
		summary: "Read figures over time"}, s.asTenant,
		func(c call[service.Tenant, wire.SeriesQuery, none]) (wire.Series, error) {
			return c.as.Series(c, c.params)
		})
	handle(s, operation{id: "export-events", tag: tag, method: http.MethodGet, path: tenantPath + "/export/events",
		summary: "Export events as JSON Lines", streams: linesType, timeout: exportTimeout}, s.asTenant,
		func(c call[service.Tenant, allEvents, none]) (download, error) {
			return jsonLines(s, c.as.History().ExportEvents(c, c.params.EventFilter, c.params.Payloads)), nil
		})
	handle(s, operation{id: "export-deliveries", tag: tag, method: http.MethodGet, path: tenantPath + "/export/deliveries",
		summary: "Export deliveries as JSON Lines", streams: linesType, timeout: exportTimeout}, s.asTenant,
		func(c call[service.Tenant, wire.DeliveryFilter, none]) (download, error) {
			return jsonLines(s, c.as.History().ExportDeliveries(c, c.params)), nil
		})
	handle(s, operation{id: "export-attempts", tag: tag, method: http.MethodGet, path: tenantPath + "/export/attempts",
		summary: "Export the attempts of deliveries as JSON Lines", streams: linesType, timeout: exportTimeout}, s.asTenant,
		func(c call[service.Tenant, wire.DeliveryFilter, none]) (download, error) {
			return jsonLines(s, c.as.History().ExportAttempts(c, c.params)), nil
		})
}

func (s *Server) routeResend() {
	const tag = "Ping, retry and replay"
	type pageOfReplays struct {
		EndpointID string `query:"endpoint_id"`
		wire.Page
	}
	handle(s, operation{id: "ping-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/ping",
		summary: "Send one signed ping", timeout: service.PingTimeout}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Attempt, error) {
			return c.as.Endpoints().Ping(c, c.params.ID)
		})
	handle(s, operation{id: "test-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/test",
		summary: "Send the example of an event type, marked as a test", timeout: service.PingTimeout}, s.asTenant,
		func(c call[service.Tenant, byID, wire.TestInput]) (wire.Attempt, error) {
			return c.as.Endpoints().Test(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "retry-delivery", tag: tag, method: http.MethodPost, path: deliveryPath + "/retry",
		summary: "Send a delivery now, under the same webhook-id", status: http.StatusAccepted}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Delivery, error) {
			return c.as.Replays().RetryDelivery(c, c.params.ID)
		})
	handle(s, operation{id: "discard-delivery", tag: tag, method: http.MethodPost, path: deliveryPath + "/discard",
		summary: "Discard a delivery that waits or is dead"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Delivery, error) {
			return c.as.Replays().DiscardDelivery(c, c.params.ID)
		})
	handle(s, operation{id: "discard-waiting", tag: tag, method: http.MethodPost, path: endpointPath + "/discard",
		summary: "Discard waiting deliveries or dead letters, by type or time"}, s.asTenant,
		func(c call[service.Tenant, byID, wire.DiscardInput]) (wire.Discarded, error) {
			return c.as.Replays().Discard(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "replay-endpoint", tag: tag, method: http.MethodPost, path: endpointPath + "/replay",
		summary: "Replay dead letters or a span of time", status: http.StatusAccepted}, s.asTenant,
		func(c call[service.Tenant, byID, wire.ReplayInput]) (wire.Replay, error) {
			return c.as.Replays().Start(c, c.params.ID, c.body)
		})
	handle(s, operation{id: "list-replays", tag: tag, method: http.MethodGet, path: tenantPath + "/replays",
		summary: "List replays"}, s.asTenant,
		func(c call[service.Tenant, pageOfReplays, none]) (wire.List[wire.Replay], error) {
			return c.as.Replays().List(c, c.params.EndpointID, c.params.Page)
		})
	handle(s, operation{id: "get-replay", tag: tag, method: http.MethodGet, path: tenantPath + "/replays/{id}",
		summary: "Read a replay's progress"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Replay, error) {
			return c.as.Replays().Get(c, c.params.ID)
		})
	handle(s, operation{id: "cancel-replay", tag: tag, method: http.MethodPost, path: tenantPath + "/replays/{id}/cancel",
		summary: "Stop a replay; what it has queued stays queued"}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Replay, error) {
			return c.as.Replays().Cancel(c, c.params.ID)
		})
}
