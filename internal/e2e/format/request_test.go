package format

import (
	"encoding/base64"
	"strings"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

// exactJSON would be changed by any round trip through a JSON library.
const exactJSON = `{ "total": 1.10, "id": 12345678901234567890, "note": "<é\u00e9>" }`

func TestRequest(t *testing.T) {
	run := share(t)

	run("plain is the data alone, under its own content type", func(s scene) {
		sub, ep := s.subscribe(obj{"format": "plain"})
		hook, err := standardwebhooks.NewWebhook(ep.Secret)
		s.check(err)
		for contentType, data := range map[string]string{
			"application/json":                  exactJSON + "\n",
			"text/xml; charset=utf-8":           "<order id=\"1\"/>\r\n",
			"application/x-www-form-urlencoded": "a=1&b=%20",
			"image/png":                         "\x89PNG\x00\xff",
		} {
			r := s.deliver(sub, contentType, data)
			s.equal("body", string(r.Body), data)
			s.equal("content type", r.Header["Content-Type"], []string{contentType})
			s.equal("ce-* headers", named(r, "ce-"), []string{})
			s.check(hook.Verify(r.Body, r.Header))
		}
	})

	run("svix repeats the standard headers under its own names", func(s scene) {
		longest := "whsec_" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("0123456789abcde", 5)))
		sub, ep := s.subscribe(obj{"format": "plain", "signature": "svix", "secret": longest})
		fresh := s.post(201, "/endpoints/"+ep.ID+"/keys", obj{}).JSON.String("secret")
		r := s.deliver(sub, "application/json", exactJSON)
		for _, name := range []string{"Id", "Timestamp", "Signature"} {
			s.equal("svix-"+name, r.Header["Svix-"+name], r.Header["Webhook-"+name])
		}
		for _, secret := range []string{longest, fresh} {
			hook, err := standardwebhooks.NewWebhook(secret)
			s.check(err)
			s.check(hook.Verify(r.Body, r.Header))
		}
		s.refuses("headers.Svix-Id", obj{"signature": "svix", "headers": obj{"Svix-Id": "x"}})
	})
}
