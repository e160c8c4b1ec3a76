package cli

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

func TestVerifySaysWhy(t *testing.T) {
	const body = `{"order":42}`
	for _, scheme := range []signature.Scheme{signature.Standard, signature.Ed25519, signature.Stripe, signature.GitHub} {
		secret, _ := signature.Generate(scheme)
		valid, late := "valid ("+string(scheme)+")", "--ignore-time"
		if scheme == signature.GitHub {
			late = valid
		}
		for _, tc := range []struct {
			saved      string
			age        time.Duration
			ignoreTime bool
			want       string
		}{
			{body, 0, false, valid},
			{body, time.Hour, false, late},
			{body, time.Hour, true, valid},
			{body + "\r\n", time.Hour, true, "without the line break"},
			{"\ufeff" + body, 0, false, "byte order mark"},
			{`{ "order": 42 }`, 0, false, "compact JSON"},
			{`{"order":43}`, time.Hour, true, "not exactly what was sent"},
		} {
			at := time.Now().Add(-tc.age).Unix()
			cmd := Verify{
				Body: filepath.Join(t.TempDir(), "body"), Secret: []string{secret}, ID: "msg_1", Timestamp: strconv.FormatInt(at, 10),
				Signature: signedForTest(t, scheme, secret, "msg_1", at, body), IgnoreTime: tc.ignoreTime,
			}
			if err := os.WriteFile(cmd.Body, []byte(tc.saved), 0o600); err != nil {
				t.Fatal(err)
			}
			var said strings.Builder
			err := cmd.Run(&said)
			if err != nil {
				said.WriteString(err.Error())
			}
			if (err == nil) != (tc.want == valid) || !strings.Contains(said.String(), tc.want) {
				t.Errorf("%s, %q: said %q, want %q", scheme, tc.saved, said.String(), tc.want)
			}
		}
	}
}

func TestVerifyNamesWhatIsMissing(t *testing.T) {
	secret := []string{"whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYX"}
	for want, cmd := range map[string]Verify{
		"--secret":       {Signature: "v1,AA=="},
		"--timestamp":    {Signature: "v1,AA==", Secret: secret, ID: "msg_1"},
		"unknown":        {Signature: "v1,AA==", Secret: secret, Scheme: "md5"},
		"read the body:": {Signature: "sha256=00", Secret: secret, Body: filepath.Join(t.TempDir(), "missing")},
	} {
		if err := cmd.Run(nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
