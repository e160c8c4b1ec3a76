package svix

import (
	"fmt"
	"net/http"
)

// routeUnsupported gives a reason for the routes of Svix that Outrider lacks.
func (s *Server) routeUnsupported() {
	const (
		replay    = "replay a span of time with POST /v1/tenants/{tenant}/endpoints/{id}/replay"
		transform = "payloads are delivered unchanged, so transform them before sending"
	)
	for pattern, advice := range map[string]string{
		"POST " + endpointPath + "/replay-missing":             replay,
		"POST " + endpointPath + "/bulk-replay":                replay,
		" " + endpointPath + "/transformation":                 transform,
		"DELETE " + messagePath + "/attempt/{attempt}/content": "an attempt's record is kept whole until its retention has passed",
		"POST /event-type/import/openapi":                      "create each event type",
		"POST " + appPath + "/msg/expunge-all-contents":        "erase each message's content",
		" " + appPath + "/integration":                         "make a token with POST /v1/tokens",
		" /background-task":                                    "GET /v1/tenants/{tenant}/replays shows recoveries",
		" /background-task/":                                   "GET /v1/tenants/{tenant}/replays shows recoveries",
		" /operational-webhook/":                               "subscribe an endpoint of the tenant _system to Outrider's alerts",
	} {
		s.route(pattern, func(_ http.ResponseWriter, r *http.Request) (response, error) {
			detail := fmt.Sprintf("Outrider does not support %s %.200q; %s", r.Method, r.URL.Path, advice)
			return response{}, &failure{status: http.StatusNotImplemented, Code: "not_implemented", Detail: detail}
		})
	}
	s.route(" /", func(_ http.ResponseWriter, r *http.Request) (response, error) {
		detail := fmt.Sprintf(`Outrider does not support %s %.200q; "Coming from Svix" in its manual lists the routes`, r.Method, r.URL.Path)
		return response{}, &failure{status: http.StatusNotFound, Code: "not_found", Detail: detail}
	})
}
