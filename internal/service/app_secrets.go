package service

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const maxGracePeriod = 7 * 24 * time.Hour

// checkSymmetric refuses an Ed25519 key, since only the HMAC scheme sends the svix-* headers.
func checkSymmetric(field, secret string) error {
	if strings.HasPrefix(secret, "whsk_") || strings.HasPrefix(secret, "whpk_") {
		return invalid(field, "is an Ed25519 key, which is not supported here").
			WithHint("use a whsec_ secret, or create the endpoint through /v1 with the signature ed25519")
	}
	return nil
}

// Secret returns the newest signing secret of an endpoint that was made through the Svix API, and
// logs who read it. The owner of any other endpoint was promised that its secret cannot be read.
func (e AppEndpoints) Secret(ctx context.Context, id string) (string, error) {
	ep, err := e.native.find(ctx, id)
	if err != nil {
		return "", err
	}
	if e.native.by.ReadOnly() {
		return "", forbidden("this access is read-only, and reaches no secret")
	}
	if !ep.ReadableSecret || len(ep.Keys) == 0 {
		return "", forbidden("this endpoint was not created through the Svix API, so its secret cannot be read").
			WithHint("rotate it to a key of your own")
	}
	s := e.native.s
	secrets, err := s.deps.Registry.Secrets(ep)
	if err != nil {
		return "", err
	}
	by := e.native.by
	s.cfg.Log.Info("audit: an endpoint's secret was read", "tenant", ep.Tenant, "endpoint", ep.ID, "key", ep.Keys[0].ID,
		"role", string(by.Role), "token_id", by.tokenID())
	return secrets.Keys[ep.Keys[0].ID], e.native.audit(ctx, "key.read", ep.ID, ep.Keys[0].ID, nil)
}

// tokenID names the principal's token without revealing it.
func (p Principal) tokenID() string {
	if p.token == nil {
		return "admin"
	}
	return p.token.ID
}

// RotateSecret adds a signing secret, which is generated if it is empty. The older ones go on signing
// for the grace period, by default a day.
func (e AppEndpoints) RotateSecret(ctx context.Context, id, secret string, grace wire.Opt[wire.Duration]) error {
	ep, err := e.native.find(ctx, id)
	if err := firstError(err, checkSymmetric("secret", secret)); err != nil {
		return err
	}
	if secret == "" && !ep.ReadableSecret {
		return invalid("secret", "is required, since a generated secret of an endpoint that was not created through the Svix API could not be read").
			WithHint("give one, or rotate through /v1")
	}
	if d := grace.Value; d != nil && (*d < 0 || time.Duration(*d) > maxGracePeriod) {
		return invalid("overlap", "is out of range").WithHint("use at most 7 days")
	}
	_, err = e.native.RotateKey(ctx, ep.ID, wire.KeyInput{Secret: secret, Overlap: grace})
	return err
}

// credentialWords mark the names of the headers whose values are never given out.
var credentialWords = []string{"auth", "token", "secret", "password", "cookie", "api-key", "apikey", "api_key"}

func namesCredential(header string) bool {
	lower := strings.ToLower(header)
	return slices.ContainsFunc(credentialWords, func(word string) bool { return strings.Contains(lower, word) })
}

// Headers returns an endpoint's static headers, and the names of those whose values are withheld.
// All are withheld unless the endpoint was made through the Svix API.
func (e AppEndpoints) Headers(ctx context.Context, id string) (shown map[string]string, withheld []string, err error) {
	ep, err := e.native.find(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	secrets, err := e.native.s.deps.Registry.Secrets(ep)
	if err != nil {
		return nil, nil, err
	}
	shown = map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(secrets.Headers)) {
		if ep.ReadableSecret && !namesCredential(name) && !e.native.by.ReadOnly() {
			shown[name] = secrets.Headers[name]
		} else {
			withheld = append(withheld, name)
		}
	}
	return shown, withheld, nil
}

// PatchHeaders sets some of an endpoint's static headers, and removes those whose value is nil.
// Letter case does not matter in a name.
func (e AppEndpoints) PatchHeaders(ctx context.Context, id string, changes map[string]*string) error {
	found, err := e.native.findEditable(ctx, id)
	if err != nil {
		return err
	}
	_, err = e.native.update(ctx, found.ID, func(ep *model.Endpoint, secrets *model.Secrets) error {
		headers := map[string]string{}
		maps.Copy(headers, secrets.Headers)
		for name := range changes {
			maps.DeleteFunc(headers, func(stored, _ string) bool { return strings.EqualFold(stored, name) })
		}
		for name, value := range changes {
			if value != nil {
				headers[name] = *value
			}
		}
		_, err := e.native.edit(ctx, wire.EndpointInput{Headers: wire.Set(headers)}, ep, secrets)
		return err
	})
	return err
}
