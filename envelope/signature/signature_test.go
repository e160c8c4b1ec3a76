package signature_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	stripe "github.com/stripe/stripe-go/v85/webhook"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

const id = "msg_1"

var (
	schemes = []signature.Scheme{signature.Standard, signature.Ed25519, signature.Stripe, signature.GitHub}
	body    = []byte("{\"b\":1, \"d\":\"<é>&=😀\u2028\\u0000\"}\n")
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sign(scheme signature.Scheme, at time.Time, secrets ...string) signature.Message {
	header := must(signature.NewSigner(scheme, secrets...)).Append(nil, id, at.Unix(), body)
	return signature.Message{ID: id, Timestamp: strconv.FormatInt(at.Unix(), 10), Signature: string(header), Body: body}
}

func verifierOf(scheme signature.Scheme, secrets ...string) *signature.Verifier {
	var keys []string
	for _, secret := range secrets {
		if scheme == signature.Ed25519 {
			secret = must(signature.PublicKey(secret))
		}
		keys = append(keys, secret)
	}
	return must(signature.NewVerifier(scheme, keys...))
}

// Each scheme is checked by code that is not ours, before, during and after a rotation.
func TestOthersAcceptOurSignatures(t *testing.T) {
	for scheme, check := range map[signature.Scheme]func(m signature.Message, secret string) error{
		signature.Standard: func(m signature.Message, secret string) error {
			h := http.Header{}
			h.Set(signature.HeaderID, m.ID)
			h.Set(signature.HeaderTimestamp, m.Timestamp)
			h.Set(signature.Standard.Header(), m.Signature)
			return must(standardwebhooks.NewWebhook(secret)).Verify(m.Body, h)
		},
		signature.Stripe: func(m signature.Message, secret string) error {
			return stripe.ValidatePayload(m.Body, m.Signature, secret)
		},
		signature.Ed25519: func(m signature.Message, secret string) error {
			key := must(base64.StdEncoding.DecodeString(strings.TrimPrefix(must(signature.PublicKey(secret)), "whpk_")))
			for entry := range strings.SplitSeq(m.Signature, " ") {
				raw := must(base64.StdEncoding.DecodeString(strings.TrimPrefix(entry, "v1a,")))
				if ed25519.Verify(key, []byte(m.ID+"."+m.Timestamp+"."+string(m.Body)), raw) {
					return nil
				}
			}
			return errors.New("no match")
		},
	} {
		older, newer := must(signature.Generate(scheme)), must(signature.Generate(scheme))
		for _, live := range [][]string{{older}, {newer, older}, {newer}} {
			m := sign(scheme, time.Now(), live...)
			for _, secret := range []string{older, newer} {
				if err := check(m, secret); (err == nil) != (secret == live[0] || len(live) == 2) {
					t.Errorf("%s with %d secrets: %v", scheme, len(live), err)
				}
			}
		}
	}
}

func TestWeAcceptTheirSignatures(t *testing.T) {
	secret, now := must(signature.Generate(signature.Standard)), time.Now()
	for scheme, header := range map[signature.Scheme]string{
		signature.Standard: "v2,unknown v1,!!! " + must(must(standardwebhooks.NewWebhook(secret)).Sign(id, now, body)),
		signature.Stripe:   stripe.GenerateTestSignedPayload(&stripe.UnsignedPayload{Payload: body, Secret: secret}).Header + ",v0=00",
	} {
		m := signature.Message{ID: id, Timestamp: strconv.FormatInt(now.Unix(), 10), Signature: header, Body: body}
		if err := verifierOf(scheme, secret).Verify(m, now); err != nil {
			t.Errorf("%s: %v", scheme, err)
		}
	}
}

func TestGitHubSignsWithTheFirstSecret(t *testing.T) {
	// printf hello | openssl dgst -sha256 -hmac weak
	const want = "kept sha256=b136a2d866675d1dccb2c8139317f9b5cb03af74f9b820476094c264a36d4efa"
	if got := must(signature.NewSigner(signature.GitHub, "weak", "other")).Append([]byte("kept "), id, 1, []byte("hello")); string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestVerify(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	for _, scheme := range schemes {
		secret, other := must(signature.Generate(scheme)), must(signature.Generate(scheme))
		verifier := verifierOf(scheme, must(signature.Generate(scheme)), secret)
		edit := func(change func(*signature.Message)) signature.Message {
			m := sign(scheme, now, secret)
			change(&m)
			return m
		}
		when := func(applies bool, err error) error {
			if applies {
				return err
			}
			return nil
		}
		signsID, signsTime := scheme == signature.Standard || scheme == signature.Ed25519, scheme != signature.GitHub

		for name, tc := range map[string]struct {
			m    signature.Message
			want error
		}{
			"good":            {sign(scheme, now, secret), nil},
			"second of two":   {sign(scheme, now, other, secret), when(scheme == signature.GitHub, signature.ErrMismatch)},
			"wrong secret":    {sign(scheme, now, other), signature.ErrMismatch},
			"wrong and old":   {sign(scheme, now.Add(-time.Hour), other), signature.ErrMismatch},
			"oldest":          {sign(scheme, now.Add(-300*time.Second), secret), nil},
			"newest":          {sign(scheme, now.Add(300*time.Second), secret), nil},
			"too old":         {sign(scheme, now.Add(-301*time.Second), secret), when(signsTime, signature.ErrTimestamp)},
			"too new":         {sign(scheme, now.Add(301*time.Second), secret), when(signsTime, signature.ErrTimestamp)},
			"other body":      {edit(func(m *signature.Message) { m.Body = bytes.TrimSpace(body) }), signature.ErrMismatch},
			"other id":        {edit(func(m *signature.Message) { m.ID = "msg_2" }), when(signsID, signature.ErrMismatch)},
			"full stop in id": {edit(func(m *signature.Message) { m.ID = "a.b" }), when(signsID, signature.ErrMalformed)},
			"no timestamp":    {edit(func(m *signature.Message) { m.Timestamp = "" }), when(signsID, signature.ErrMalformed)},
			"no signature":    {edit(func(m *signature.Message) { m.Signature = "" }), signature.ErrMalformed},
			"cut short":       {edit(func(m *signature.Message) { m.Signature = m.Signature[:len(m.Signature)-4] }), signature.ErrMismatch},
			"other time": {edit(func(m *signature.Message) {
				m.Timestamp, m.Signature = "1800000001", strings.Replace(m.Signature, "t=1800000000", "t=1800000001", 1)
			}), when(signsTime, signature.ErrMismatch)},
		} {
			if err := verifier.Verify(tc.m, now); !errors.Is(err, tc.want) {
				t.Errorf("%s, %s: got %v, want %v", scheme, name, err, tc.want)
			}
		}
	}
}

func TestOneSignerServesManyGoroutines(t *testing.T) {
	secret, now := must(signature.Generate(signature.Standard)), time.Now()
	signer, reference := must(signature.NewSigner(signature.Standard, secret)), must(standardwebhooks.NewWebhook(secret))
	var wg sync.WaitGroup
	for g := range 8 {
		wg.Go(func() {
			for i := range 200 {
				id := strings.Repeat("x", i) + strconv.Itoa(g)
				if got := signer.Append(nil, id, now.Unix(), body); string(got) != must(reference.Sign(id, now, body)) {
					t.Errorf("wrong signature for %s", id)
				}
			}
		})
	}
	wg.Wait()
}

func TestCheckSecret(t *testing.T) {
	counting := func(n int) string {
		key := make([]byte, n)
		for i := range key {
			key[i] = byte(i)
		}
		return base64.StdEncoding.EncodeToString(key)
	}
	zeros := base64.StdEncoding.EncodeToString(make([]byte, 32))
	for _, tc := range []struct {
		scheme        signature.Scheme
		secret, fault string
	}{
		{signature.Standard, "whsec_" + counting(24), ""},
		{signature.Standard, counting(64), ""},
		{signature.Standard, "whsec_" + counting(23), "too weak"},
		{signature.Standard, "whsec_" + counting(65), "too long"},
		{signature.Standard, "whsec_" + zeros, "repeats"},
		{signature.Standard, "whsec_" + counting(32) + "\n", "line break"},
		{signature.Standard, "correct horse battery staple", "base64"},
		{signature.Standard, "whsk_" + counting(32), "ed25519 scheme"},
		{signature.Standard, "whsec_", "is empty"},
		{signature.Ed25519, "whsk_" + counting(32), ""},
		{signature.Ed25519, "whsk_" + counting(64), "second half"},
		{signature.Ed25519, "whsk_" + zeros, "repeats"},
		{signature.Ed25519, "whpk_" + counting(32), "private key"},
		{signature.Stripe, "correct horse battery staple", ""},
		{signature.Stripe, "whsec_0123456789abcde", "too weak"},
		{signature.GitHub, "0123456789abcdef", ""},
		{signature.GitHub, strings.Repeat("ab", 20), "repeats"},
		{"md5", counting(32), "unknown signature scheme"},
	} {
		err := signature.CheckSecret(tc.scheme, tc.secret)
		if (err == nil) != (tc.fault == "") || err != nil && (!strings.Contains(err.Error(), tc.fault) || len(tc.secret) > 6 && strings.Contains(err.Error(), tc.secret)) {
			t.Errorf("%s %q: got %v, want %q", tc.scheme, tc.secret, err, tc.fault)
		}
	}
	for _, scheme := range schemes {
		if err := signature.CheckSecret(scheme, must(signature.Generate(scheme))); err != nil {
			t.Errorf("%s, generated: %v", scheme, err)
		}
		for _, secrets := range [][]string{nil, {""}} {
			_, signerErr := signature.NewSigner(scheme, secrets...)
			if _, err := signature.NewVerifier(scheme, secrets...); err == nil || signerErr == nil {
				t.Errorf("%s works with the secrets %q", scheme, secrets)
			}
		}
	}
}

// Whatever the headers, nothing verifies under a secret that signed none of them.
func FuzzVerify(f *testing.F) {
	now := time.Unix(1_800_000_000, 0)
	var verifiers []*signature.Verifier
	for _, scheme := range schemes {
		m := sign(scheme, now, must(signature.Generate(scheme)), must(signature.Generate(scheme)))
		f.Add(m.ID, m.Timestamp, m.Signature)
		verifiers = append(verifiers, verifierOf(scheme, must(signature.Generate(scheme))))
	}
	f.Add(id, "9223372036854775807", "v1, v1a, t=,v1=,sha256=")
	f.Fuzz(func(t *testing.T, id, timestamp, header string) {
		for _, v := range verifiers {
			err := v.Verify(signature.Message{ID: id, Timestamp: timestamp, Signature: header, Body: body}, now)
			if !errors.Is(err, signature.ErrMalformed) && !errors.Is(err, signature.ErrMismatch) {
				t.Fatalf("got %v", err)
			}
		}
	})
}

func BenchmarkSign(b *testing.B) {
	for _, scheme := range schemes {
		b.Run(string(scheme), func(b *testing.B) {
			signer := must(signature.NewSigner(scheme, must(signature.Generate(scheme))))
			header, payload := make([]byte, 0, 128), make([]byte, 1024)
			b.ReportAllocs()
			for b.Loop() {
				header = signer.Append(header[:0], id, 1_800_000_000, payload)
			}
		})
	}
}
