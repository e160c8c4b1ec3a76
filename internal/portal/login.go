package portal

import (
	"net/http"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

func home(v *visit) error {
	cookies := []http.Cookie{v.operatorCookie(), v.tenantCookie()}
	if v.Framed {
		cookies = []http.Cookie{frameCookie}
	}
	found, err := v.findSession(func(service.Principal) bool { return true }, cookies...)
	switch {
	case err != nil:
		return err
	case !found && v.Framed:
		return signedOut(v)
	case !found:
		return v.redirect(v.Root + "/login")
	case v.session.Tenant == "":
		return v.redirect(v.Root + "/operator")
	}
	return v.redirect(v.tenantBase(v.session.Tenant) + "/endpoints")
}

func enter(v *visit) error {
	s, err := v.p.service.Auth.RedeemLink(v.ctx, v.query("link"))
	if service.IsKind(err, service.Unauthenticated) {
		v.present(v.p.service.Auth.ExpiredLink(v.query("link")))
		if v.ReturnURL == "" {
			v.recallPresentation()
		}
		return v.say(http.StatusUnauthorized, "This link has expired or is not valid",
			message{Text: "Links to this portal work for a short time only. Go back to where you found it, and ask for a new one."})
	}
	if err != nil {
		v.Address = v.with("link", v.query("link")) // for trying again
		return err
	}
	cookie := v.tenantCookie()
	if v.Framed && v.p.ancestors != noFrames {
		cookie = frameCookie
	}
	v.setSession(cookie, s)
	v.keepPresentation(cookie, s.Presentation())
	return v.redirect(v.tenantBase(s.Tenant) + "/endpoints")
}

func loginForm(v *visit) error { return showLogin(v, "") }

func showLogin(v *visit, problem string) error {
	v.allowFrames(noFrames)
	v.Title = "Operator sign-in"
	return render(v, "login", field{Name: "token", Label: "Admin token", Type: "password", Required: true, Error: problem})
}

func login(v *visit) error {
	s, err := v.p.service.Auth.SignIn(v.ctx, strings.TrimSpace(v.r.PostForm.Get("token")))
	if err == nil {
		v.setSession(v.operatorCookie(), s)
		return v.redirect(v.Root + "/operator")
	}
	refusal := v.p.service.Explain(err)
	v.status = web.Status(refusal.Kind)
	if refusal.Kind == service.Unauthenticated {
		return showLogin(v, "This token is unknown, expired or revoked. Use the hub's --admin-token, or a token with the role admin or viewer.")
	}
	return showLogin(v, sentence(refusal.Error()))
}

// logout ends every session of the browser's that would open the same pages.
func logout(v *visit) error {
	cookies := v.tenantCookies()
	if v.Operator {
		cookies = []http.Cookie{v.session.cookie}
	}
	leaving := v.session.Tenant
	for _, cookie := range cookies {
		found, err := v.findSession(func(who service.Principal) bool { return who.Tenant == leaving }, cookie)
		if err == nil && found {
			err = v.p.service.Auth.EndSession(v.ctx, v.session.Principal)
			cookie.MaxAge = -1
			http.SetCookie(v.w, &cookie)
		}
		if err != nil {
			return err
		}
	}
	if v.Operator {
		return v.redirect(v.Root + "/login")
	}
	return v.redirect(v.Root + "/signed-out")
}

func signedOut(v *visit) error {
	v.recallPresentation()
	return v.say(http.StatusOK, "You are signed out", message{Text: "To come back, open the portal again from where you found it."})
}
