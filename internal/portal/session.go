package portal

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// session is a live session and the cookie that brought it.
type session struct {
	service.Session
	cookie http.Cookie
}

// cookie is one that other sites' forms and frames do not send. Over https its prefix also keeps
// neighbouring hosts from setting it.
func (v *visit) cookie(name string) http.Cookie {
	if v.secure {
		name = "__Host-" + name
	}
	return http.Cookie{Name: name, Path: "/", HttpOnly: true, Secure: v.secure, SameSite: http.SameSiteLaxMode}
}

func (v *visit) operatorCookie() http.Cookie { return v.cookie("outrider_operator") }
func (v *visit) tenantCookie() http.Cookie   { return v.cookie("outrider_tenant") }

// frameCookie must cross sites, so it is partitioned: only frames under the same site get it.
// Browsers say that a request is a frame's only where they also keep Secure cookies.
var frameCookie = http.Cookie{Name: "__Host-outrider_frame", Path: "/", HttpOnly: true, Secure: true, SameSite: http.SameSiteNoneMode, Partitioned: true}

func (v *visit) begin(c http.Cookie, s service.Session) {
	c.Value, c.MaxAge = s.Secret, max(int(time.Until(s.ExpiresAt).Seconds()), 1)
	http.SetCookie(v.w, &c)
}

// find returns the first live session that suits. A browser may hold a tenant's and an operator's.
func (v *visit) find(suits func(service.Principal) bool, cookies ...http.Cookie) (found bool, err error) {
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

// admit sets the page up for the session, and lets a form through only with that session's token.
func (v *visit) admit(base string, serve func(*visit) error) error {
	mac := hmac.New(sha256.New, []byte(v.session.Secret))
	mac.Write([]byte("csrf"))
	v.Base, v.CSRF, v.Operator = base, base64.RawURLEncoding.EncodeToString(mac.Sum(nil)), v.session.Role == wire.RoleAdmin
	if v.Operator {
		v.allowFrames(noFrames)
	}
	if v.r.Method == http.MethodPost && !hmac.Equal([]byte(v.r.PostForm.Get("csrf")), []byte(v.CSRF)) {
		return service.Errorf(service.Forbidden, "", "the form belongs to an earlier session, so nothing was changed").WithHint("open the page again")
	}
	return serve(v)
}

func (v *visit) tenantBase(name string) string { return v.Root + "/t/" + url.PathEscape(name) }

// forTenant adds a route under /portal/t/{tenant}. The name is in the path so that a tab left open
// cannot act on a tenant whose link was opened later.
func (p *Portal) forTenant(pattern string, serve func(*visit) error) {
	p.open(strings.Replace(pattern, "/", "/t/{tenant}/", 1), func(v *visit) error {
		name, foreign := v.r.PathValue("tenant"), false
		var refusal error
		found, err := v.find(func(who service.Principal) bool {
			v.tenant, refusal = p.service.Tenant(who, name)
			foreign = foreign || refusal != nil
			return refusal == nil
		}, frameCookie, v.tenantCookie(), v.operatorCookie())
		switch {
		case err != nil:
			return err
		case found:
			v.Tenant = name
			return v.admit(v.tenantBase(name), serve)
		case foreign:
			return v.say(http.StatusForbidden, "This page belongs to another account",
				message{"Your session does not reach it. To see it, open a link for that account.", v.Root + "/", "Go to your own pages"})
		}
		m := message{Text: "Open the portal again from where you found it, to get a new link."}
		if v.Framed {
			m.Text = "Reload the page to get a new one. If this keeps happening, your browser may be blocking cookies in embedded pages."
		}
		return v.say(http.StatusUnauthorized, "Your session has ended", m)
	})
}

func (p *Portal) forOperator(pattern string, serve func(*visit) error) {
	p.open(pattern, func(v *visit) error {
		found, err := v.find(func(who service.Principal) bool {
			var refusal error
			v.operator, refusal = p.service.Operator(who)
			return refusal == nil
		}, v.operatorCookie())
		if err != nil {
			return err
		}
		if !found {
			return v.redirect(v.Root + "/login")
		}
		return v.admit(v.Root+"/operator", serve)
	})
}

func (v *visit) home() error {
	cookies := []http.Cookie{v.operatorCookie(), v.tenantCookie()}
	if v.Framed {
		cookies = []http.Cookie{frameCookie}
	}
	found, err := v.find(func(service.Principal) bool { return true }, cookies...)
	switch {
	case err != nil:
		return err
	case !found && v.Framed:
		return v.signedOut()
	case !found:
		return v.redirect(v.Root + "/login")
	case v.session.Role == wire.RoleAdmin:
		return v.redirect(v.Root + "/operator")
	}
	return v.redirect(v.tenantBase(v.session.Tenant) + "/endpoints")
}

func (v *visit) enter() error {
	s, err := v.p.service.Auth.RedeemLink(v.ctx, v.query("link"))
	if service.IsKind(err, service.Unauthenticated) {
		return v.say(http.StatusUnauthorized, "This link has expired or is not valid",
			message{Text: "Links to this portal work for a short time only. Go back to where you found it, and ask for a new one."})
	}
	if err != nil {
		v.Address = v.with("link", v.query("link")) // for trying again
		return err
	}
	if v.Framed && v.p.ancestors != noFrames {
		v.begin(frameCookie, s)
	} else {
		v.begin(v.tenantCookie(), s)
	}
	return v.redirect(v.tenantBase(s.Tenant) + "/endpoints")
}

func (v *visit) loginForm() error { return v.showLogin("") }

func (v *visit) showLogin(problem string) error {
	v.allowFrames(noFrames)
	v.Title = "Operator sign-in"
	return render(v, "login", field{Name: "token", Label: "Admin token", Type: "password", Required: true, Error: problem})
}

func (v *visit) login() error {
	s, err := v.p.service.Auth.SignIn(v.ctx, strings.TrimSpace(v.r.PostForm.Get("token")))
	if err == nil {
		v.begin(v.operatorCookie(), s)
		return v.redirect(v.Root + "/operator")
	}
	refusal := v.p.service.Explain(err)
	v.status = web.Status(refusal.Kind)
	if refusal.Kind == service.Unauthenticated {
		return v.showLogin("This token is unknown, expired or revoked. Use the hub's --admin-token, or a token with the role admin.")
	}
	return v.showLogin(sentence(refusal.Error()))
}

func (v *visit) logout() error {
	if err := v.p.service.Auth.EndSession(v.ctx, v.session.Principal); err != nil {
		return err
	}
	v.session.cookie.MaxAge = -1
	http.SetCookie(v.w, &v.session.cookie)
	if v.Operator {
		return v.redirect(v.Root + "/login")
	}
	return v.redirect(v.Root + "/signed-out")
}

func (v *visit) signedOut() error {
	return v.say(http.StatusOK, "You are signed out", message{Text: "To come back, open the portal again from where you found it."})
}
