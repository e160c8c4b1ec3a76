package api_test

import (
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	stripe "github.com/stripe/stripe-go/v85/webhook"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

func TestThirdPartyVerifiersFollowARotation(t *testing.T) {
	t.Parallel()
	r, sub := newRig(t).sending(), newSubscriber(t, 200)
	for _, scheme := range []string{"standard", "stripe"} {
		ep, path := r.endpoint(sub.url, `,"signature":"`+scheme+`"`)
		verifies := func(secrets ...string) (ok []bool) {
			same(t, "the ping", ask[wire.Attempt](r, 200, "POST "+path+"/ping", "").StatusCode, 200)
			header, body := sub.last()
			for _, secret := range secrets {
				ok = append(ok, scheme == "standard" && must(standardwebhooks.NewWebhook(secret)).Verify(body, header) == nil ||
					scheme == "stripe" && stripe.ValidatePayload(body, header.Get("Stripe-Signature"), secret) == nil)
			}
			return ok
		}
		same(t, "before", verifies(ep.Secret), []bool{true})
		key := ask[wire.Key](r, 201, "POST "+path+"/keys", "")
		same(t, "during", verifies(ep.Secret, key.Secret), []bool{true, true})
		old := get[wire.List[wire.Key]](r, path+"/keys").Items[1]
		same(t, "the overlap", old.ExpiresAt.Sub(key.CreatedAt), 24*time.Hour)
		r.want(204, "DELETE "+path+"/keys/"+old.ID, "")
		same(t, "after", verifies(ep.Secret, key.Secret), []bool{false, true})
		r.refused(409, "", "last live key", "DELETE "+path+"/keys/"+key.ID, "")
		next := ask[wire.Key](r, 201, "POST "+path+"/keys", `{"overlap":"0s"}`)
		same(t, "without overlap", verifies(key.Secret, next.Secret), []bool{false, true})
	}
}

func TestKeyRules(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	own := must(signature.Generate(signature.Standard))
	ep, path := r.endpoint(idleURL, `,"secret":"`+own+`"`)
	keys := func() []wire.Key { return get[wire.List[wire.Key]](r, path+"/keys").Items }
	patch := func(body string) wire.Endpoint { return ask[wire.Endpoint](r, 200, "PATCH "+path, body) }
	same(t, "own secret", ep.Secret, own)
	same(t, "the same secret again", []any{patch(`{"secret":"` + own + `"}`).Secret, len(keys())}, []any{"", 1})
	same(t, "a scheme that can keep the key", []any{patch(`{"signature":"github"}`).Secret, len(keys())}, []any{"", 1})

	text := ask[wire.Key](r, 201, "POST "+path+"/keys", `{"secret":"plain text, but long enough","expires_in":"90d"}`)
	stored, _ := r.deps.Registry.Endpoint(ep.ID)
	same(t, "after a rotation", []any{text.ExpiresAt.Sub(text.CreatedAt).Hours(), stored.Keys[0].Warned, stored.Keys[1].Warned, keys()[1].Signing, len(text.Warnings)},
		[]any{90 * 24, false, true, false, 1})
	r.want(204, "DELETE "+path+"/keys/"+text.ID, "")
	same(t, "a rotation undone", keys()[0].ExpiresAt.IsZero(), true)

	ed := patch(`{"signature":"ed25519"}`)
	same(t, "to ed25519", []any{ed.PublicKey, keys()[0].PublicKey, len(r.secrets(ep.ID).Keys)}, []any{must(signature.PublicKey(ed.Secret)), ed.PublicKey, 1})
	back := patch(`{"signature":"stripe"}`)
	same(t, "from ed25519", []any{strings.HasPrefix(back.Secret, "whsec_"), back.PublicKey, len(keys()), len(back.Warnings)}, []any{true, "", 1, 1})

	r.refused(422, "secret", "weak", "POST "+path+"/keys", `{"secret":"short"}`)
	r.refused(422, "expires_at", "past", "POST "+path+"/keys", `{"expires_at":"2001-01-01T00:00:00Z"}`)
	r.refused(404, "", "no key", "DELETE "+path+"/keys/key_x", "")
	for range 9 {
		r.want(201, "POST "+path+"/keys", "")
	}
	r.refused(409, "", "10 live keys", "POST "+path+"/keys", "")
}
