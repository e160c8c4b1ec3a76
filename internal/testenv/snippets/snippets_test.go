package snippets_test

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/snippets"
)

func TestProgramsAcceptOnlyWhatIsWellSigned(t *testing.T) {
	const secret, other = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYX", "whsec_FxYVFBMSERAPDg0MCwoJCAcGBQQDAgEA"
	body := `{"specversion":"1.0","id":"1","source":"/shop","type":"order.paid","subject":"42","data":{"b":1, "d":"<é>😀` + strings.Repeat("x", 200_000) + "\"}}\n"
	programs := snippets.Programs(t)
	if len(programs) != 4 {
		t.Errorf("found %d programs, want Go, Node, Python and the kit", len(programs))
	}
	for _, program := range programs {
		t.Run(program.File, func(t *testing.T) {
			t.Parallel()
			subscriber := program.Start(t, secret)
			var accepted []string
			for _, tc := range []struct {
				id            string
				secrets       []string
				age           time.Duration
				header, value string // set after signing
				extra         string // appended after signing
				want          int
			}{
				{id: "wrong-secret", secrets: []string{other}, want: 401},
				{id: "old", secrets: []string{secret}, age: 10 * time.Minute, want: 401},
				{id: "future", secrets: []string{secret}, age: -10 * time.Minute, want: 401},
				{id: "changed-body", secrets: []string{secret}, extra: " ", want: 401},
				{id: "changed-id", secrets: []string{secret}, header: "webhook-id", value: "x", want: 401},
				{id: "junk-time", secrets: []string{secret}, header: "webhook-timestamp", value: "soon", want: 401},
				{id: "no-signature", secrets: []string{secret}, header: "webhook-signature", want: 401},
				{id: "junk-signature", secrets: []string{secret}, header: "webhook-signature", value: "v1,é v1", want: 401},
				{id: "good", secrets: []string{secret}, want: 202},
				{id: "rotating", secrets: []string{other, secret}, want: 202},
			} {
				signer, err := signature.NewSigner(signature.Standard, tc.secrets...)
				if err != nil {
					t.Fatal(err)
				}
				req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, subscriber.URL, strings.NewReader(body+tc.extra))
				if err != nil {
					t.Fatal(err)
				}
				at := time.Now().Add(-tc.age).Unix()
				req.Close = true
				req.Header.Set("Content-Type", envelope.MediaType)
				req.Header.Set("webhook-id", tc.id)
				req.Header.Set("webhook-timestamp", strconv.FormatInt(at, 10))
				req.Header.Set("webhook-signature", string(signer.Append(nil, tc.id, at, []byte(body))))
				req.Header.Del(tc.header)
				if tc.value != "" {
					req.Header.Set(tc.header, tc.value)
				}
				resp, err := http.DefaultClient.Do(req)
				if err != nil {
					t.Fatalf("%s: %v", tc.id, err)
				}
				resp.Body.Close()
				if resp.StatusCode != tc.want {
					t.Fatalf("%s: status %d, want %d", tc.id, resp.StatusCode, tc.want)
				}
				if tc.want == http.StatusAccepted {
					accepted = append(accepted, tc.id)
					testenv.Eventually(t, tc.id+" to be printed", func() bool { return slices.Equal(subscriber.Got(), accepted) })
				}
			}
		})
	}
}
