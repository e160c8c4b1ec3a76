package delivery

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	stripe "github.com/stripe/stripe-go/v85/webhook"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// None of these verifiers uses code of Outrider's.

func verifyStandard(secret string, r rig.Request) error {
	hook, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return err
	}
	return hook.Verify(r.Body, r.Header)
}

func verifyStripe(secret string, r rig.Request) error {
	return stripe.ValidatePayload(r.Body, r.Header.Get("Stripe-Signature"), secret)
}

func verifyEd25519(public string, r rig.Request) error {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(public, "whpk_"))
	if err != nil {
		return err
	}
	message := r.Header.Get("webhook-id") + "." + r.Header.Get("webhook-timestamp") + "." + string(r.Body)
	for entry := range strings.FieldsSeq(r.Header.Get("webhook-signature")) {
		if sig, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(entry, "v1a,")); err == nil && ed25519.Verify(key, []byte(message), sig) {
			return nil
		}
	}
	return errors.New("no signature matches")
}

func gitHubSignature(secret string, r rig.Request) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(r.Body)
	return fmt.Sprintf("sha256=%x", mac.Sum(nil))
}

// load posts events until stop is called, which returns how many were accepted.
func (s scene) load() (stop func() int) {
	done, accepted := make(chan struct{}), make(chan int)
	go func() {
		n := 0
		for event := s.hub.Event(nil); n < 50_000; time.Sleep(10 * time.Millisecond) {
			if r, err := s.hub.TryPost(s.tenant, event); err == nil && r.Status < 300 {
				n, event = n+1, s.hub.Event(nil)
				select {
				case <-done:
					accepted <- n
					return
				default:
				}
			} else if s.Context().Err() != nil {
				break
			}
		}
		accepted <- n
	}()
	stop = sync.OnceValue(func() int { close(done); return <-accepted })
	s.Cleanup(func() { stop() })
	return stop
}

func TestSigning(t *testing.T) {
	run := share(t)

	for scheme, verify := range map[string]func(string, rig.Request) error{"standard": verifyStandard, "stripe": verifyStripe, "ed25519": verifyEd25519} {
		run("every "+scheme+" request verifies through a rotation", func(s scene) {
			sub, ep := s.subscribe(nil, obj{"signature": scheme})
			old, key := s.hub.List(ep.Path + "/keys")[0], func(k obj, secret string) string {
				if scheme == "ed25519" {
					return k.String("public_key")
				}
				return secret
			}
			stop := s.load()
			signedBy := func(want string) {
				s.until("requests signed by "+want, func() bool {
					return len(slices.DeleteFunc(headers(sub.Requests(), "Outrider-Key-Ids"), func(ids string) bool { return ids != want })) >= 20
				})
			}
			signedBy(old.String("id"))
			fresh := s.hub.Do(201, "POST", ep.Path+"/keys", obj{"overlap": "1h"})
			afterRotation := s.send()
			signedBy(fresh.String("id") + "," + old.String("id"))
			retiring := time.Now()
			s.hub.Do(204, "DELETE", ep.Path+"/keys/"+old.String("id"), nil)
			afterRetiring := s.send()
			signedBy(fresh.String("id"))
			s.waitAll(ep, "delivered", stop()+2)

			for _, r := range sub.Requests() {
				byOld, byNew := verify(key(old, ep.Secret), r) == nil, verify(key(fresh, fresh.String("secret")), r) == nil
				listed := r.Header.Get("Outrider-Key-Ids")
				if byOld != strings.Contains(listed, old.String("id")) || byNew != strings.Contains(listed, fresh.String("id")) ||
					!byOld && (!byNew || r.At.Before(retiring)) || r.EventID() == afterRotation && !byNew || r.EventID() == afterRetiring && byOld {
					s.Fatalf("%s lists keys %s; the old key accepts it: %v, the new: %v", r.EventID(), listed, byOld, byNew)
				}
			}
		})
	}

	run("github has one signature, and its header can be renamed", func(s scene) {
		const own = "a secret that the subscriber chose: 7fQ2"
		sub, ep := s.subscribe(nil, obj{"signature": "github", "secret": own})
		s.send()
		r := sub.Wait(1)[0]
		s.equal("signature", r.Header.Get("X-Hub-Signature-256"), gitHubSignature(own, r))
		fresh := s.hub.Do(201, "POST", ep.Path+"/keys", obj{}).String("secret")
		s.patch(ep, obj{"signature_header": "X-Shop-Signature"})
		s.send()
		r = sub.Wait(2)[1]
		s.equal("signature", r.Header.Get("X-Shop-Signature")+r.Header.Get("X-Hub-Signature-256"), gitHubSignature(fresh, r))
	})

	run("an old key stops with its overlap, and the newest signs past its expiry", func(s scene) {
		sub, ep := s.subscribe(nil)
		fresh := s.hub.Do(201, "POST", ep.Path+"/keys", obj{"overlap": "1s", "expires_in": "1500ms"}).String("secret")
		expired := time.Now().Add(1500 * time.Millisecond)
		s.hub.WaitDelivery(ep, s.send(), "delivered")
		time.Sleep(time.Until(expired))
		s.send()
		r := sub.Wait(2)[1]
		check(s, verifyStandard(fresh, r))
		s.equal("the old key accepts", verifyStandard(ep.Secret, r) == nil, false)
	})

	run("a key that expires within 14 days raises one alert", func(s scene) {
		_, far := s.subscribe(nil, obj{"event_types": []string{"none"}})
		s.hub.Do(201, "POST", far.Path+"/keys", obj{"expires_in": "15d"})
		sub, ep := s.subscribe(nil, obj{"event_types": []string{"outrider.key.expiring"}})
		key := s.hub.Do(201, "POST", ep.Path+"/keys", obj{"expires_in": "13d"})
		s.equal("key", sub.Wait(1)[0].Event().Object("data").String("key_id"), key.String("id"))
		s.alerted(ep.ID, "key.expiring", 1)
		s.alerted(far.ID, "key.expiring", 0)
	})
}

func TestMasterKeyRotatesUnderLoad(t *testing.T) {
	a := startApart(t)
	master := registry.NewSealKey().Encode()
	oldKey, newKey := regionKey(t, rig.MasterKey, "default"), regionKey(t, master, "default")
	refused := func(key string) {
		out, code := rig.Run(t, "dispatcher", "--direct-egress", "--nats-url", a.nats.URL(), "--listen", "127.0.0.1:0", "--region-key", key)
		if code == 0 || !strings.Contains(out, "outrider region-key default") || strings.Contains(out, key) {
			t.Errorf("a wrong region key: exit %d:\n%s", code, out)
		}
	}
	dispatcher := a.dispatcher()
	sub, ep := a.subscribe(nil, obj{"auth": obj{"bearer": "token-of-the-subscriber"}})
	a.hub.Secret("token-of-the-subscriber", master, newKey)
	refused(newKey)
	stop := a.load()
	flows := func() { sub.Wait(sub.Count() + 20) }
	flows()

	dispatcher.Env = append(dispatcher.Env, "OUTRIDER_SPARE_REGION_KEY="+newKey)
	dispatcher.Restart()
	flows()
	a.hub.Args[slices.Index(a.hub.Args, rig.MasterKey)], a.hub.Env = master, []string{"OUTRIDER_SPARE_MASTER_KEY=" + rig.MasterKey}
	a.hub.Restart()
	a.until("the secrets to be sealed anew", func() bool { return strings.Contains(a.hub.Logs(), "now sealed under the current master key") })
	flows()
	dispatcher.Env, a.hub.Env = []string{"OUTRIDER_REGION_KEY=" + newKey}, nil
	dispatcher.Restart()
	a.hub.Restart()
	flows()

	for _, d := range a.waitAll(ep, "delivered", stop()) {
		a.equal("attempts", d.Int("attempts"), 1)
	}
	for _, r := range sub.Requests() {
		check(t, verifyStandard(ep.Secret, r))
		a.equal("credentials", r.Header.Get("Authorization"), "Bearer token-of-the-subscriber")
	}
	refused(oldKey)
}
