package portal

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/service"
)

// session is a live session and the cookie that brought it.
type session struct {
	service.Session
	cookie http.Cookie
}

// cookie returns a SameSite cookie, which other sites' forms and frames do not send. Over https it
// has the __Host- prefix, which keeps other hosts of the same domain from setting it.
func (v *visit) cookie(name string) http.Cookie {
	if v.secure {
		name = "__Host-" + name
	}
	return http.Cookie{Name: name, Path: "/", HttpOnly: true, Secure: v.secure, SameSite: http.SameSiteLaxMode}
}

func (v *visit) operatorCookie() http.Cookie { return v.cookie("outrider_operator") }
func (v *visit) tenantCookie() http.Cookie   { return v.cookie("outrider_tenant") }

// frameCookie holds the session of a portal that another site embeds. It is partitioned, so only
// frames in that same site send it. It can always be Secure, because browsers send Sec-Fetch-Dest,
// by which a frame is recognised, only to origins from which they accept Secure cookies.
var frameCookie = http.Cookie{Name: "__Host-outrider_frame", Path: "/", HttpOnly: true, Secure: true, SameSite: http.SameSiteNoneMode, Partitioned: true}

// tenantCookies are those that may hold a tenant's session, the one for this window first. If the
// page around a frame is on the same site, a tab and the frame send each other's.
func (v *visit) tenantCookies() []http.Cookie {
	if v.Framed {
		return []http.Cookie{frameCookie, v.tenantCookie()}
	}
	return []http.Cookie{v.tenantCookie(), frameCookie}
}

// presentationCookie outlives the session in another cookie, so that the page which says that the
// session has ended can keep its theme and lead back. It holds no secret.
func presentationCookie(of http.Cookie) http.Cookie {
	of.Name += "_look"
	return of
}

func (v *visit) keepPresentation(beside http.Cookie, look service.Presentation) {
	c := presentationCookie(beside)
	c.Value = url.Values{"theme": {look.Theme}}.Encode() + "&back=" + base64.RawURLEncoding.EncodeToString([]byte(look.ReturnURL))
	c.MaxAge = 30 * 24 * 3600
	http.SetCookie(v.w, &c)
}

// recallPresentation applies that of the last link that this browser opened.
func (v *visit) recallPresentation() {
	for _, beside := range v.tenantCookies() {
		if sent, err := v.r.Cookie(presentationCookie(beside).Name); err == nil {
			values, _ := url.ParseQuery(sent.Value)                           // present ignores what is damaged
			back, _ := base64.RawURLEncoding.DecodeString(values.Get("back")) // as above
			v.present(service.Presentation{Theme: values.Get("theme"), ReturnURL: string(back)})
			return
		}
	}
}

func (v *visit) present(look service.Presentation) {
	if look.Theme == "light" || look.Theme == "dark" {
		v.Theme = look.Theme
	}
	if service.IsPageURL(look.ReturnURL) {
		v.ReturnURL = look.ReturnURL
	}
}

func (v *visit) setSession(c http.Cookie, s service.Session) {
	c.Value = s.Secret
	c.MaxAge = max(int(time.Until(s.ExpiresAt).Seconds()), 1)
	http.SetCookie(v.w, &c)
}

// findSession sets v.session from the first of the cookies whose session is live and that suits
// accepts. A browser may hold both a tenant's session and an operator's.
func (v *visit) findSession(suits func(service.Principal) bool, cookies ...http.Cookie) (found bool, err error) {
	for _, c := range cookies {
		sent, err := v.r.Cookie(c.Name)
		if err != nil {
			continue
		}
		who, err := v.p.service.Auth.Authenticate(v.ctx, sent.Value)
		if err != nil && !service.IsKind(err, service.Unauthenticated) {
			return false, err
		}
		if err == nil && suits(who) {
			v.session = session{service.Session{Secret: sent.Value, Principal: who}, c}
			return true, nil
		}
	}
	return false, nil
}

// admit sets the page up for the session, and lets a form through only with that session's CSRF token.
func (v *visit) admit(base string) error {
	mac := hmac.New(sha256.New, []byte(v.session.Secret))
	mac.Write([]byte("csrf"))
	v.Base = base
	v.CSRF = base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
	v.Operator = v.session.Tenant == ""
	v.ReadOnly = v.session.ReadOnly()
	v.present(v.session.Presentation())
	if v.Operator {
		v.allowFrames(noFrames)
	}
	if v.r.Method == http.MethodPost && !hmac.Equal([]byte(v.r.PostForm.Get("csrf")), []byte(v.CSRF)) {
		return service.Errorf(service.Forbidden, "", "the form belongs to an earlier session, so nothing was changed").WithHint("open the page again")
	}
	if v.r.Method == http.MethodPost && v.r.URL.Path != "/portal/operator/logout" && v.r.URL.Path != "/portal/t/"+v.Tenant+"/logout" {
		return v.session.MayWrite()
	}
	return nil
}

func (v *visit) tenantBase(name string) string { return v.Root + "/t/" + url.PathEscape(name) }

// forTenant adds a route under /portal/t/{tenant}. The name is in the path so that a tab left open
// cannot act on a tenant whose link was opened later.
func (p *Portal) forTenant(pattern string, serve func(*visit, service.Tenant) error) {
	p.open(strings.Replace(pattern, "/", "/t/{tenant}/", 1), func(v *visit) error {
		name := v.r.PathValue("tenant")
		foreign := false
		var tenant service.Tenant
		found, err := v.findSession(func(who service.Principal) bool {
			var refusal error
			tenant, refusal = p.service.Tenant(who, name)
			foreign = foreign || refusal != nil
			return refusal == nil
		}, append(v.tenantCookies(), v.operatorCookie())...)
		switch {
		case err != nil:
			return err
		case found:
			v.Tenant = name
			if err := v.admit(v.tenantBase(name)); err != nil {
				return err
			}
			return serve(v, tenant)
		case foreign:
			return v.say(http.StatusForbidden, "This page belongs to another account",
				message{"Your session does not reach it. To see it, open a link for that account.", v.Root + "/", "Go to your own pages"})
		}
		v.recallPresentation()
		m := message{Text: "Open the portal again from where you found it, to get a new link."}
		if v.Framed {
			m.Text = "Reload the page to get a new one. If this keeps happening, your browser may be blocking cookies in embedded pages."
		}
		return v.say(http.StatusUnauthorized, "Your session has ended", m)
	})
}

func (p *Portal) forOperator(pattern string, serve func(*visit, service.Operator) error) {
	p.open(pattern, func(v *visit) error {
		var operator service.Operator
		found, err := v.findSession(func(who service.Principal) bool {
			var refusal error
			operator, refusal = p.service.Operator(who)
			return refusal == nil
		}, v.operatorCookie())
		if err != nil {
			return err
		}
		if !found {
			return v.redirect(v.Root + "/login")
		}
		if err := v.admit(v.Root + "/operator"); err != nil {
			return err
		}
		return serve(v, operator)
	})
}
