package outbox_test

import (
	"context"
	"database/sql"
	"log"

	"github.com/outrider-webhooks/outrider/relay/outbox"
)

func ExampleOutbox_Add() {
	var tx *sql.Tx // the transaction that marks the order as paid

	events := outbox.Outbox{Dialect: outbox.Postgres}
	err := events.Add(context.Background(), tx, outbox.Event{Tenant: "acme", Type: "order.paid", Subject: "42", Data: []byte(`{"order":42}`)})
	if err != nil {
		log.Fatal(err)
	}
}
