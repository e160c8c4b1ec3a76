package service

import (
	"context"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	maxURL         = 4096
	maxHeaders     = 32
	maxHeaderBytes = 16 << 10
	maxCredential  = 8 << 10
	maxPEM         = 64 << 10
)

// editCredentials applies and checks the settings that are stored encrypted. Errors never quote
// their values.
func (ed *editor) editCredentials(ctx context.Context, in wire.EndpointInput, ep *model.Endpoint, secrets *model.Secrets) error {
	if ep.Poll {
		secrets.URL = ""
	} else if in.URL.Given {
		var given string
		in.URL.Apply(&given, "")
		target, err := unmaskURL(strings.TrimSpace(given), secrets.URL)
		if err == nil && (target != secrets.URL || target == "") {
			err = ed.checkURL(ctx, "url", target)
		}
		if err != nil {
			return err
		}
		secrets.URL = target
	}
	if in.Headers.Given {
		var given map[string]string
		in.Headers.Apply(&given, nil)
		headers, err := unmaskHeaders(given, secrets.Headers)
		if err != nil {
			return err
		}
		secrets.Headers = headers
	}
	if auth := in.Auth.Value; auth != nil {
		if err := firstError(ed.editAuthorization(ctx, *auth, &secrets.Auth), editTLS(*auth, &secrets.Auth)); err != nil {
			return err
		}
	} else if in.Auth.Given {
		secrets.Auth = model.Auth{}
	}
	return checkHeaders(ep, *secrets)
}

func (ed *editor) checkURL(ctx context.Context, field, target string) error {
	if target == "" {
		return invalid(field, "is required").WithHint("write it like https://example.com/hook")
	}
	if err := checkLine(field, target, maxURL); err != nil {
		return err
	}
	warning, err := ed.policy.CheckURL(ctx, target)
	if err != nil {
		return FromText(Invalid, field, err.Error())
	}
	if warning != "" {
		ed.change.warnings.add("%s", warning)
	}
	return nil
}

// unmaskURL puts the stored password back into a URL that was read from the API, provided that
// it still goes to the same server.
func unmaskURL(given, stored string) (string, error) {
	origin, rest := splitURL(given)
	storedOrigin, _ := splitURL(stored)
	if origin == registry.MaskURL(storedOrigin) {
		return storedOrigin + rest, nil
	}
	if strings.Contains(origin, ":"+wire.Masked+"@") || strings.Contains(origin, "//"+wire.Masked+"@") {
		return "", invalid("url", "has a masked password, which is kept only for the same scheme, user and host").
			WithHint("write the password out")
	}
	return given, nil
}

// splitURL cuts a URL after its host and port.
func splitURL(raw string) (origin, rest string) {
	_, after, _ := strings.Cut(raw, "://")
	if end := strings.IndexAny(after, "/?#"); end >= 0 {
		rest = after[end:]
	}
	return strings.TrimSuffix(raw, rest), rest
}

func (ed *editor) editAuthorization(ctx context.Context, in wire.AuthInput, auth *model.Auth) error {
	basic := in.Basic.Value
	bearer := in.Bearer.Value
	oauth := in.OAuth2.Value
	if basic != nil && bearer != nil || oauth != nil && (basic != nil || bearer != nil) {
		return invalid("auth", "basic, bearer and oauth2 all set the Authorization header").WithHint("give one of them")
	}
	replaced := basic != nil || bearer != nil || oauth != nil
	if replaced || in.Basic.Given {
		auth.Username = ""
		auth.Password = ""
	}
	if replaced || in.Bearer.Given {
		auth.Bearer = ""
	}
	if replaced || in.OAuth2.Given {
		auth.OAuth2 = nil
	}
	switch {
	case basic != nil:
		if strings.Contains(basic.Username, ":") {
			return invalid("auth.basic.username", "has a colon, which Basic authentication cannot carry").WithHint("remove it")
		}
		auth.Username = basic.Username
		auth.Password = basic.Password
		return firstError(checkCredential("auth.basic.username", basic.Username), checkLine("auth.basic.password", basic.Password, maxCredential))
	case bearer != nil:
		auth.Bearer = strings.TrimPrefix(strings.TrimSpace(*bearer), "Bearer ")
		return checkCredential("auth.bearer", auth.Bearer)
	case oauth != nil:
		auth.OAuth2 = (*model.OAuth2)(oauth)
		return firstError(checkCredential("auth.oauth2.client_id", oauth.ClientID), checkCredential("auth.oauth2.client_secret", oauth.ClientSecret),
			checkLine("auth.oauth2.scopes", strings.Join(oauth.Scopes, " "), maxCredential), checkLine("auth.oauth2.audience", oauth.Audience, maxCredential),
			ed.checkURL(ctx, "auth.oauth2.token_url", oauth.TokenURL))
	}
	return nil
}

func checkCredential(field, value string) error {
	if value == "" {
		return invalid(field, "is required").WithHint("give it a value")
	}
	return checkLine(field, value, maxCredential)
}
