package svix

import (
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// The bounds of a portal access, in seconds. The longest is the default.
const (
	minExpiry = 3600
	maxExpiry = 7 * 24 * 3600
)

type portalAccessIn struct {
	Application  *applicationIn `json:"application"`
	Expiry       *int           `json:"expiry"`
	ReadOnly     bool           `json:"readOnly"`
	Capabilities []string       `json:"capabilities"`
}

type portalAccessOut struct {
	URL   string `json:"url"`
	Token string `json:"token"`
}

func (s *Server) routeAccess() {
	s.handle("POST /auth/app-portal-access/{app}", s.grantPortalAccess)
	s.handle("POST /auth/dashboard-access/{app}", s.grantPortalAccess)
	s.handleApp("POST /auth/app/{app}/expire-all", func(c call, app service.App) (response, error) {
		return noContent, app.EndPortalAccess(c)
	})
	s.route("POST /auth/logout", func(_ http.ResponseWriter, r *http.Request) (response, error) {
		by, err := web.Identify(r, s.service.Auth)
		if err != nil {
			return response{}, err
		}
		return noContent, s.service.Auth.Logout(r.Context(), by)
	})
	s.route("GET /health", func(_ http.ResponseWriter, r *http.Request) (response, error) {
		return noContent, s.apps.Ready(r.Context())
	})
	s.route("GET /health/ping", func(http.ResponseWriter, *http.Request) (response, error) {
		return noContent, nil
	})
}

func (s *Server) grantPortalAccess(c call) (response, error) {
	in, err := decode[portalAccessIn](c.body)
	expiry := maxExpiry
	if in.Expiry != nil {
		expiry = *in.Expiry
	}
	switch {
	case err != nil:
		return response{}, err
	case in.Capabilities != nil:
		return response{}, invalid("capabilities", "is not supported").WithHint("the portal gives full access to its application, or with readOnly changes nothing")
	case expiry < minExpiry || expiry > maxExpiry:
		return response{}, invalid("expiry", "is out of range").WithHint("use %d to %d seconds", minExpiry, maxExpiry)
	}
	app, err := s.apps.Open(c, c.by, c.path("app"))
	if in.Application != nil && service.IsKind(err, service.NotFound) {
		if err := s.createNamed(c, *in.Application); err != nil {
			return response{}, err
		}
		app, err = s.apps.Open(c, c.by, c.path("app"))
	}
	if err != nil {
		return response{}, err
	}
	access, err := app.PortalAccess(c, time.Duration(expiry)*time.Second, in.ReadOnly)
	return respond(http.StatusOK, portalAccessOut{URL: web.PortalURL(c.r, s.service.PublicURL(), access.Link), Token: access.Token}, err)
}
