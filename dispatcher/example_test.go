package dispatcher_test

import (
	"context"
	"log"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/dispatcher"
	"github.com/outrider-webhooks/outrider/egress"
)

// A program sends the deliveries of the region eu, to public https addresses only.
func ExampleConnect() {
	nc, err := nats.Connect(os.Getenv("NATS_URL"))
	if err != nil {
		log.Fatal(err)
	}
	policy, err := egress.NewPolicy(egress.PolicyConfig{})
	if err != nil {
		log.Fatal(err)
	}
	dialer, err := egress.NewDialer(policy, egress.DialerConfig{})
	if err != nil {
		log.Fatal(err)
	}
	d, err := dispatcher.Connect(nc, os.Getenv("REGION_KEY"), dispatcher.Config{Region: "eu", Policy: policy, Dialer: dialer})
	if err != nil {
		log.Fatal(err)
	}
	log.Print(d.Run(context.Background()))
}
