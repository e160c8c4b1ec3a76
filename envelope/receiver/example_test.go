package receiver_test

import (
	"context"
	"database/sql"
	"log"
	"net/http"
	"os"

	"github.com/outrider-webhooks/outrider/envelope/receiver"
)

// The handler's writes commit together with the record that its event is done.
func ExampleNew() {
	ctx := context.Background()
	db, err := sql.Open("sqlite", "file:orders.db")
	if err != nil {
		log.Fatal(err)
	}
	store, err := receiver.NewSQLStore(ctx, db, receiver.SQLConfig{Dialect: receiver.SQLite})
	if err != nil {
		log.Fatal(err)
	}
	saveOrder := func(ctx context.Context, d *receiver.Delivery) error {
		_, err := d.Tx.ExecContext(ctx, "REPLACE INTO orders VALUES (?, ?)", d.Event.Subject(), d.Event.Data())
		return err
	}
	hooks, err := receiver.New(store, saveOrder, receiver.Config{Secrets: []string{os.Getenv("WEBHOOK_SECRET")}})
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("POST /webhooks", hooks)
	log.Print(hooks.Run(ctx))
}
