package api_test

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func TestOneTenantCannotTakeEveryPing(t *testing.T) {
	t.Parallel()
	const share = 32
	r := newRig(t).sending()
	var (
		held    atomic.Int32
		pinging sync.WaitGroup
		release = make(chan struct{})
	)
	silent := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { held.Add(1); <-release }))
	defer silent.Close()
	answer := sync.OnceFunc(func() { close(release); pinging.Wait() })
	defer answer()

	paths := make([]string, share+1)
	for i := range paths {
		_, paths[i] = r.endpoint(silent.URL, `,"timeout":"60s"`)
	}
	other := ask[wire.Endpoint](r, 201, "POST /v1/tenants/globex/endpoints", `{"url":"`+newSubscriber(t, 204).url+`"}`)
	for _, path := range paths[:share] {
		pinging.Go(func() { same(t, "a held ping", r.send("POST "+path+"/ping", nil).status, 200) })
	}
	testenv.Eventually(t, "the pings to arrive", func() bool { return held.Load() == share })

	r.refused(503, "", "already under way", "POST "+paths[0]+"/ping", "")
	r.refused(503, "", "32 pings", "POST "+paths[share]+"/ping", "")
	same(t, "another tenant's ping", ask[wire.Attempt](r, 200, "POST /v1/tenants/globex/endpoints/"+other.ID+"/ping", "").StatusCode, 204)
	answer()
	same(t, "a later ping", ask[wire.Attempt](r, 200, "POST "+paths[share]+"/ping", "").StatusCode, 200)
}
