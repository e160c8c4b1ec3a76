package delivery

import (
	"bytes"
	"net/http"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const natsPassword = "password-of-the-embedded-server"

// streamsHolding names the streams in which a message has a text.
func streamsHolding(t *testing.T, address, text string) (names []string) {
	t.Helper()
	conn, err := nats.Connect(address, nats.UserInfo("test", natsPassword))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	js, _ := jetstream.New(conn)
	for info := range js.ListStreams(t.Context()).Info() {
		stream, err := js.Stream(t.Context(), info.Config.Name)
		if err != nil {
			t.Fatal(err)
		}
		for seq := uint64(1); ; {
			msg, err := stream.GetMsg(t.Context(), seq, jetstream.WithGetMsgSubject(">"))
			if err != nil {
				break
			}
			if bytes.Contains(msg.Data, []byte(text)) {
				names = append(names, info.Config.Name)
				break
			}
			seq = msg.Sequence + 1
		}
	}
	return names
}

func TestADeletedTenantIsGoneThoughTheHubIsKilled(t *testing.T) {
	t.Parallel()
	const private = "the-address-of-a-customer"
	address := rig.FreeAddr(t)
	hub := rig.Serve(t, "--nats-listen", address, "--nats-user", "test", "--nats-password", natsPassword)
	refusing := hub.Endpoint("acme", rig.NewSubscriber(t, rig.Status(http.StatusBadRequest)).URL, rig.Object{"event_types": []string{"order.refunded"}})
	paused := hub.Endpoint("acme", "http://127.0.0.1:9/hook", nil)
	hub.Do(http.StatusOK, http.MethodPost, paused.Path+"/pause", nil)
	hub.WaitDelivery(refusing, hub.Send("acme", rig.Object{"type": "order.refunded", "data": private}), "dead")
	for range 3 {
		batch := make([]rig.Object, 500)
		for i := range batch {
			batch[i] = hub.Event(rig.Object{"data": private})
		}
		hub.Post("acme", batch)
	}
	token := hub.Do(http.StatusCreated, http.MethodPost, "/v1/tokens", rig.Object{"role": "tenant", "tenant": "acme"}).String("token")
	neighbour := hub.Endpoint("other", rig.NewSubscriber(t, rig.Status(http.StatusBadRequest)).URL, nil)
	kept := hub.WaitDelivery(neighbour, hub.Send("other", nil), "dead")
	if holding := streamsHolding(t, address, private); len(holding) < 3 {
		t.Fatalf("before the deletion, only %v hold the payload", holding)
	}

	hub.Forget("acme")
	hub.Do(http.StatusAccepted, http.MethodDelete, rig.T("acme"), nil)
	hub.Kill()
	hub.Restart()
	testenv.Drains(t, "the deletion", func() int {
		job := hub.Do(http.StatusOK, http.MethodGet, rig.T("acme")+"/deletion", nil)
		if job.String("state") == "done" {
			return 0
		}
		return 2000 - job.Int("erased")
	})
	testenv.Eventually(t, "no stream to hold the payload", func() bool { return len(streamsHolding(t, address, private)) == 0 })
	for _, list := range []string{"/endpoints", "/events", "/deliveries", "/audit"} {
		if left := hub.List(rig.T("acme") + list); len(left) > 0 {
			t.Errorf("%s has %d entries, such as %v", list, len(left), left[0])
		}
	}
	if r, err := hub.Try(http.MethodGet, rig.T("acme")+"/endpoints", http.Header{"Authorization": {"Bearer " + token}}, nil); err != nil || r.Status != http.StatusUnauthorized {
		t.Errorf("the tenant's token gets %d, %v", r.Status, err)
	}
	if dead := hub.List("/v1/deliveries"); len(dead) != 1 || dead[0].String("id") != kept.String("id") {
		t.Errorf("across tenants, %d deliveries are left", len(dead))
	}

	// The name is free for another customer.
	sub := rig.NewSubscriber(t, nil)
	hub.WaitDelivery(hub.Endpoint("acme", sub.URL, nil), hub.Send("acme", nil), "delivered")
	if sub.Count() != 1 {
		t.Errorf("the new tenant got %d events", sub.Count())
	}
}
