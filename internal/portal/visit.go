package portal

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

const (
	noFrames = "'none'"
	maxForm  = 1 << 20
)

// frame is what the layout needs of every page.
type frame struct {
	Product, AssetVersion string
	// Root is the path of the portal. Base is that of the tenant's or the operator's pages, and is
	// empty without a session.
	Root, Base string
	Tenant     string
	Operator   bool
	Framed     bool
	CSRF       string
	// ReadOnly hides what would change anything. Mail is set if tenants can be sent email.
	ReadOnly, Mail bool
	// Theme is light, dark or empty. ReturnURL leads back to the application that made the link.
	Theme, ReturnURL string

	Title, Tab string
	// Address is the URL that reloads this page. After a POST it is that of a related page.
	Address string
	// Live has the browser keep the page's live regions up to date.
	Live     bool
	Notice   string
	Warnings []string
}

// visit is one request and its response. The function that serves a page takes a visit, and the
// tenant or the operator that the session has opened.
type visit struct {
	frame
	p      *Portal
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	secure bool
	// status is the HTTP status with which the page is sent.
	status int
	// back is where an action redirects to, and where the link on an error page leads.
	back string

	session session
}

func (p *Portal) newVisit(w http.ResponseWriter, r *http.Request) *visit {
	v := &visit{p: p, w: w, r: r, ctx: r.Context(), status: http.StatusOK}
	v.Product = p.cfg.Name
	v.AssetVersion = p.assets.version
	v.Root = "/portal"
	if public, err := url.Parse(web.BaseURL(r, p.service.PublicURL())); err == nil { // a proxy may serve the hub under a path
		v.Root = public.EscapedPath() + v.Root
		v.secure = public.Scheme == "https"
	}
	v.Address = v.Root + strings.TrimPrefix(r.URL.EscapedPath(), "/portal")
	query := r.URL.Query()
	v.Notice = notices[query.Get("done")]
	query.Del("done")
	query.Del("link")
	if len(query) > 0 {
		v.Address += "?" + query.Encode()
	}
	// The browser does not say that a script's request comes from a frame, so the script does.
	v.Framed = r.Header.Get("Sec-Fetch-Dest") == "iframe" || r.Header.Get("X-Portal-Frame") != ""
	v.Mail = p.service.SendsMail()
	return v
}

// notices are chosen by a key in the address, so that a crafted link cannot put its own text on a page.
var notices = map[string]string{
	"saved":     "Your changes are saved.",
	"paused":    "The endpoint is paused.",
	"resumed":   "The endpoint is resumed.",
	"deleted":   "The endpoint is deleted.",
	"retired":   "The key is retired.",
	"resent":    "The delivery is queued. Its next attempt will appear below.",
	"discarded": "The delivery is discarded.",
	"cleared":   "The dead letters are discarded.",
	"clearing":  "Some of the dead letters are discarded. Discard again for the rest.",
	"asked":     "An email is on its way. Notices begin when its link has been opened.",
	"removed":   "The address is removed.",
	"replaying": "The replay has started.",
	"no-dead":   "There are no dead letters to replay.",
	"cancelled": "The replay is cancelled. What it had queued stays queued.",
}

var sameOrigin http.CrossOriginProtection

// open adds a route that needs no session. The pattern's path is relative to /portal.
func (p *Portal) open(pattern string, serve func(*visit) error) {
	p.mux.HandleFunc(strings.Replace(pattern, "/", "/portal/", 1), func(w http.ResponseWriter, r *http.Request) {
		v := p.newVisit(w, r)
		h := w.Header()
		h.Set("Cache-Control", "no-store")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin") // with no-referrer, forms would have no Origin
		v.allowFrames(p.ancestors)
		err := v.readForm()
		if err == nil {
			err = serve(v)
		}
		if err != nil {
			v.fail(err)
		}
	})
}

func (v *visit) allowFrames(ancestors string) {
	v.w.Header().Set("Content-Security-Policy",
		"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors "+ancestors)
}

func (v *visit) readForm() error {
	if v.r.Method != http.MethodPost {
		return nil
	}
	if sameOrigin.Check(v.r) != nil {
		return service.Errorf(service.Forbidden, "", "the form came from another site, so nothing was changed")
	}
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, maxForm)
	if v.r.ParseForm() != nil {
		return service.Errorf(service.Malformed, "", "the form is damaged or over 1 MiB").WithHint("go back and shorten it")
	}
	return nil
}

func (v *visit) query(name string) string { return strings.TrimSpace(v.r.URL.Query().Get(name)) }

func (v *visit) redirect(to string) error {
	http.Redirect(v.w, v.r, to, http.StatusSeeOther)
	return nil
}

// done ends an action. If it succeeded, done redirects to v.back with one of the notices.
func (v *visit) done(notice string, err error) error {
	if err != nil {
		return err
	}
	return v.redirect(v.back + "?done=" + notice)
}

// with is the page's address with one parameter changed, or removed if value is empty.
func (v *visit) with(name, value string) string {
	address, _, _ := strings.Cut(v.Address, "?")
	query := v.r.URL.Query()
	query.Del("done")
	query.Set(name, value)
	if value == "" {
		query.Del(name)
	}
	return strings.TrimSuffix(address+"?"+query.Encode(), "?")
}
