package relay_test

import (
	"context"
	"log"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/relay"
)

// A service relays its own outbox. Each of its replicas may do so: one is active, and the others stand by.
func ExampleConnect() {
	nc, err := nats.Connect(os.Getenv("NATS_URL"))
	if err != nil {
		log.Fatal(err)
	}
	r, err := relay.Connect(nc, relay.Config{Outbox: relay.Outbox{URL: os.Getenv("DATABASE_URL")}})
	if err != nil {
		log.Fatal(err)
	}
	log.Print(r.Run(context.Background()))
}
