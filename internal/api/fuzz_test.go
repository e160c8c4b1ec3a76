package api

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// What decode takes survives being written and read again, and what it refuses is a 4xx.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"", "null", "\xff\xfe{\x00}\x00", `{"url":null,"auth":{"oauth2":{"scopes":["a"]}},"retry_schedule":["1d2h"]}`,
		`{"headers":{"":null},"breaker":{"cooldown":"1.5s"},"rate_limit":1e400}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		in, err := decode[wire.EndpointInput](body)
		if err != nil {
			var refusal *service.Error
			if !errors.As(err, &refusal) || problemOf(refusal).Status/100 != 4 {
				t.Fatal(err)
			}
			return
		}
		first, _ := json.Marshal(in)
		in, err = decode[wire.EndpointInput](first)
		if second, _ := json.Marshal(in); err != nil || string(first) != string(second) {
			t.Fatalf("%s became %s, %v", first, second, err)
		}
	})
}
