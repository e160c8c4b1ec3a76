// Package portal is the web interface in which tenants look after their endpoints and operators
// see what is stuck. It turns forms into calls of [service.Service] and results into pages. Every rule
// is the service's, and the portal keeps no state, so any hub can serve any request.
package portal

import (
	"cmp"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
)

// Config holds the portal's settings.
type Config struct {
	// Name is the product's name. Default: Outrider.
	Name string
	// Logo is an SVG, PNG, JPEG, GIF or WebP image. Default: Outrider's mark.
	Logo []byte
	// Accent is the colour of buttons and links, as #rrggbb. Default: a blue.
	Accent string
	// EmbedOrigins may show a tenant's pages in a frame. Default: none.
	EmbedOrigins []string
	Log          *slog.Logger
}

// Portal serves /portal/. It is safe for concurrent use and has nothing to run.
type Portal struct {
	service   *service.Service
	cfg       Config
	ancestors string // the sources of frame-ancestors on a tenant's pages
	assets    assets
	pages     map[string]*template.Template
	mux       *http.ServeMux
}

// Check says what is wrong with the settings.
func (c Config) Check() error {
	_, originErr := ancestors(c.EmbedOrigins)
	_, logoErr := logoType(c.Logo)
	_, accentErr := accentStyle(c.Accent)
	return errors.Join(originErr, logoErr, accentErr)
}

// New validates cfg and builds the routes.
func New(svc *service.Service, cfg Config) (*Portal, error) {
	cfg.Name = cmp.Or(strings.TrimSpace(cfg.Name), "Outrider")
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	p := &Portal{service: svc, cfg: cfg, mux: http.NewServeMux()}
	var err error
	p.ancestors, err = ancestors(cfg.EmbedOrigins)
	if err != nil {
		return nil, err
	}
	p.assets, err = loadAssets(cfg.Logo, cfg.Accent)
	if err != nil {
		return nil, err
	}
	p.pages, err = parsePages()
	if err != nil {
		return nil, err
	}
	p.routes()
	return p, nil
}

func (p *Portal) routes() {
	p.mux.Handle("GET /portal/assets/{name}", p.assets)
	p.open("/", (*visit).notFound)
	p.open("GET /{$}", home)
	p.open("GET /enter", enter)
	p.open("GET /login", loginForm)
	p.open("POST /login", login)
	p.open("GET /signed-out", signedOut)
	p.open("GET /contact", showContact)
	p.open("POST /contact", answerContact)

	p.forTenant("GET /{$}", func(v *visit, _ service.Tenant) error { return v.redirect(v.Base + "/endpoints") })
	p.forTenant("GET /endpoints", listEndpoints)
	p.forTenant("GET /endpoints/new", newEndpoint)
	p.forTenant("POST /endpoints/new", createEndpoint)
	p.forTenant("GET /endpoints/{id}", func(v *visit, tenant service.Tenant) error { return showEndpoint(v, tenant, nil) })
	p.forTenant("GET /endpoints/{id}/edit", editEndpoint)
	p.forTenant("POST /endpoints/{id}/edit", updateEndpoint)
	p.forTenant("POST /endpoints/{id}/ping", pingEndpoint)
	p.forTenant("POST /endpoints/{id}/test", testEndpoint)
	p.forTenant("POST /endpoints/{id}/token", replacePollToken)
	p.forTenant("POST /endpoints/{id}/discard", discardDeadLetters)
	p.forTenant("POST /endpoints/{id}/pause", pauseEndpoint)
	p.forTenant("POST /endpoints/{id}/resume", resumeEndpoint)
	p.forTenant("POST /endpoints/{id}/rotate", rotateKey)
	p.forTenant("POST /endpoints/{id}/keys/{key}/retire", retireKey)
	p.forTenant("POST /endpoints/{id}/delete", deleteEndpoint)
	p.forTenant("GET /events", listEvents)
	p.forTenant("GET /events/{id}", showEvent)
	p.forTenant("GET /deliveries", listDeliveries)
	p.forTenant("GET /deliveries/{id}", showDelivery)
	p.forTenant("GET /deliveries/{id}/payload", downloadPayload)
	p.forTenant("GET /deliveries/{id}/body", downloadBody)
	p.forTenant("POST /deliveries/{id}/resend", resendDelivery)
	p.forTenant("POST /deliveries/{id}/discard", discardDelivery)
	p.forTenant("GET /replays", func(v *visit, tenant service.Tenant) error { return listReplays(v, tenant, nil) })
	p.forTenant("POST /replays", startReplay)
	p.forTenant("POST /replays/{id}/cancel", cancelReplay)
	p.forTenant("GET /event-types", listEventTypes)
	p.forTenant("GET /audit", showTenantAudit)
	p.forTenant("GET /notices", func(v *visit, tenant service.Tenant) error { return listContacts(v, tenant, newForm(nil)) })
	p.forTenant("POST /notices", addContact)
	p.forTenant("POST /notices/{id}/remove", removeContact)
	p.forTenant("POST /logout", func(v *visit, _ service.Tenant) error { return logout(v) })

	p.forOperator("GET /operator", showOverview)
	p.forOperator("GET /operator/tenants", listTenants)
	p.forOperator("GET /operator/search", search)
	p.forOperator("GET /operator/audit", showAudit)
	p.forOperator("GET /operator/rejected", listRejected)
	p.forOperator("POST /operator/logout", func(v *visit, _ service.Operator) error { return logout(v) })
}

// ServeHTTP serves the paths under /portal/.
func (p *Portal) ServeHTTP(w http.ResponseWriter, r *http.Request) { p.mux.ServeHTTP(w, r) }

// Redirect sends a browser to the portal's first page.
func (p *Portal) Redirect(w http.ResponseWriter, r *http.Request) {
	http.Redirect(w, r, p.newVisit(w, r).Root+"/", http.StatusFound)
}

var hostSource = regexp.MustCompile(`^(\*\.)?[a-z0-9-]+(\.[a-z0-9-]+)*(:[0-9]{1,5})?$`)

// ancestors writes origins as the sources of a Content-Security-Policy directive.
func ancestors(origins []string) (string, error) {
	var sources []string
	for _, origin := range origins {
		source := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(origin)), "/")
		u, err := url.Parse(source)
		if err != nil || u.Scheme != "https" && u.Scheme != "http" || source != u.Scheme+"://"+u.Host || !hostSource.MatchString(u.Host) {
			return "", fmt.Errorf("%q is not an origin that may embed the portal; write it like https://app.example.com or https://*.example.com, with no path", origin)
		}
		sources = append(sources, source)
	}
	return cmp.Or(strings.Join(sources, " "), noFrames), nil
}
