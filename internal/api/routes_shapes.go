package api

import (
	"cmp"
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

func (s *Server) routeBodies() {
	const octets = "application/octet-stream"
	type byAttempt struct {
		ID      string `path:"id"`
		Attempt int    `query:"attempt" minimum:"1" doc:"The attempt's number. Default: the latest."`
	}
	handle(s, operation{id: "preview-transform", tag: "Endpoints", method: http.MethodPost, path: tenantPath + "/endpoints/preview",
		summary: "Show what a transform makes of a past event or an example", unkept: true}, s.asTenant,
		func(c call[service.Tenant, none, wire.PreviewInput]) (wire.Preview, error) {
			return c.as.Bodies().Preview(c, c.body)
		})
	handle(s, operation{id: "get-delivery-body", tag: "History", method: http.MethodGet, path: deliveryPath + "/body",
		summary: "Read the exact bytes that an attempt sent", streams: octets}, s.asTenant,
		func(c call[service.Tenant, byAttempt, none]) (download, error) {
			body, err := c.as.Bodies().Sent(c, c.params.ID, c.params.Attempt)
			return rawBody(octets, body), err
		})
}

func (s *Server) asPoller(p service.Principal, r *http.Request) (service.Poller, error) {
	return s.service.Poller(p, r.PathValue("tenant"), r.PathValue("id"))
}

func (s *Server) routePolling() {
	const tag = "Polling"
	type pullParams struct {
		ID    string    `path:"id"`
		Limit int       `query:"limit" minimum:"1" maximum:"1000" doc:"In place of the body's."`
		Wait  wire.Step `query:"wait" doc:"In place of the body's."`
	}
	handle(s, operation{id: "pull-deliveries", tag: tag, method: http.MethodPost, path: endpointPath + "/pull",
		summary: "Take the deliveries of an endpoint that is polled", timeout: service.PullTimeout, unkept: true}, s.asPoller,
		func(c call[service.Poller, pullParams, wire.PullInput]) (wire.Pull, error) {
			return c.as.Pull(c, wire.PullInput{Limit: cmp.Or(c.params.Limit, c.body.Limit), Wait: cmp.Or(c.params.Wait.Duration, c.body.Wait)})
		})
	handle(s, operation{id: "ack-deliveries", tag: tag, method: http.MethodPost, path: endpointPath + "/ack",
		summary: "Acknowledge pulled deliveries", unkept: true}, s.asPoller,
		func(c call[service.Poller, byID, wire.AckInput]) (wire.Acked, error) {
			return c.as.Ack(c, c.body)
		})
	handle(s, operation{id: "replace-poll-token", tag: tag, method: http.MethodPost, path: endpointPath + "/token",
		summary: "Make a token that can only pull from this endpoint, and revoke its earlier ones", status: http.StatusCreated}, s.asTenant,
		func(c call[service.Tenant, byID, none]) (wire.Token, error) {
			return c.as.Endpoints().ReplacePollToken(c, c.params.ID)
		})
}
