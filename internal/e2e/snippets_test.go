package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/snippets"
)

func TestDocumentedSubscribersAcceptRealDeliveries(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	for _, program := range snippets.Programs(t) {
		t.Run(program.File, func(t *testing.T) {
			secret, err := signature.Generate(signature.Standard)
			check(t, err)
			subscriber := program.Start(t, secret)
			for _, format := range []string{"structured", "binary"} {
				tenant := program.File + "-" + format
				ep := hub.Endpoint(tenant, subscriber.URL, rig.Object{"secret": secret, "format": format})
				deliver := func() {
					accepted := hub.Post(tenant, hub.Event(rig.Object{"subject": "order é", "data": rig.Object{"note": "<é> 😀"}}))
					hub.WaitDelivery(ep, accepted.String("id"), "delivered")
					testenv.Eventually(t, "the program to print the event", func() bool {
						return slices.Contains(subscriber.Got(), accepted.String("webhook_id"))
					})
				}
				deliver()
				// During the overlap the program's secret is the second of two.
				r, err := hub.Try(http.MethodPost, rig.T(tenant)+"/endpoints/"+ep.ID+"/keys", nil, rig.Object{})
				if err != nil || r.Status/100 != 2 {
					t.Fatalf("rotate: status %d, error %v: %s", r.Status, err, r.Body)
				}
				deliver()
			}
		})
	}
}

func TestListenVerifiesRealDeliveriesInEachScheme(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	for _, scheme := range []signature.Scheme{signature.Standard, signature.Ed25519, signature.Stripe, signature.GitHub} {
		secret, err := signature.Generate(scheme)
		check(t, err)
		key := secret
		if scheme == signature.Ed25519 {
			key, err = signature.PublicKey(secret)
			check(t, err)
		}
		listen, tenant := rig.Start(t, "listen", "--scheme", string(scheme), "--secret", key), string(scheme)
		ep := hub.Endpoint(tenant, listen.URL, rig.Object{"secret": secret, "signature": scheme, "verify": true})
		accepted := hub.Post(tenant, hub.Event(nil))
		hub.WaitDelivery(ep, accepted.String("id"), "delivered")
		testenv.Eventually(t, "listen to print the event", func() bool {
			return strings.Contains(listen.Logs(), accepted.String("webhook_id")+"  verified")
		})
	}
}
