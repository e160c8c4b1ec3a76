package portal

import (
	"cmp"
	"net/url"
	"strings"
	"text/template"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

func rotateKey(v *visit, tenant service.Tenant) error {
	id := v.aboutEndpoint()
	f := newForm(v.r.PostForm)
	overlap := parsed(f, "overlap", parseDuration)
	if v.unreadable(f) {
		return v.say(v.status, "That did not work", message{f.errors["overlap"], v.back, "Go back"})
	}
	ep, err := tenant.Endpoints().Get(v.ctx, id)
	if err != nil {
		return err
	}
	key, err := tenant.Endpoints().RotateKey(v.ctx, id, wire.KeyInput{Overlap: overlap, Secret: f.get("secret")})
	if err != nil {
		return err
	}
	v.Warnings = key.Warnings
	ep.Secret = key.Secret
	ep.PublicKey = key.PublicKey
	return showSecret(v, "The endpoint has a new secret", ep)
}

// showSecret shows a new secret in the response to the request that made it, so that the secret is
// never in a URL or a cookie. It reads nothing more, since a failure now would lose the secret.
func showSecret(v *visit, title string, ep wire.Endpoint) error {
	v.Title = title
	v.Tab = "endpoints"
	v.Address = v.back
	return render(v, "secret", struct {
		wire.Endpoint
		Snippets []snippet
	}{ep, snippetsFor(ep)})
}

func replacePollToken(v *visit, tenant service.Tenant) error {
	token, err := tenant.Endpoints().ReplacePollToken(v.ctx, v.aboutEndpoint())
	if err != nil {
		return err
	}
	v.Title = "The endpoint has a new token"
	v.Tab = "endpoints"
	v.Address = v.back
	address := web.BaseURL(v.r, v.p.service.PublicURL()) + "/v1/tenants/" + url.PathEscape(v.Tenant) + "/endpoints/" + token.EndpointID
	return render(v, "token", struct{ Token, URL string }{token.Token, address})
}

// snippet is code that verifies a request.
type snippet struct{ Language, ID, Code string }

var snippets = template.Must(template.ParseFS(files, "snippets/*.tmpl"))

// snippetsFor returns the code for an endpoint's scheme, in each language that has some.
func snippetsFor(ep wire.Endpoint) (found []snippet) {
	data := struct{ Scheme, Header string }{Scheme: ep.Signature}
	switch ep.Signature {
	case "standard", "svix":
		data.Scheme = "standard"
	case "stripe":
		data.Header = cmp.Or(ep.SignatureHeader, "Stripe-Signature")
	case "github":
		data.Header = cmp.Or(ep.SignatureHeader, "X-Hub-Signature-256")
	}
	// A header's name may hold quotes and other characters that are code in some language.
	if strings.Trim(strings.ToLower(data.Header), "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
		data.Header = "the-signature-header"
	}
	data.Header = strings.ToLower(data.Header)
	for _, language := range []string{"Node", "Python", "Go", "Ruby", "PHP"} {
		var code strings.Builder
		id := strings.ToLower(language)
		err := snippets.ExecuteTemplate(&code, id+".tmpl", data)
		if text := strings.TrimSpace(code.String()); err == nil && text != "" {
			found = append(found, snippet{language, id, text})
		}
	}
	return found
}
