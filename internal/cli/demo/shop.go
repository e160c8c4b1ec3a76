package demo

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strconv"
	"time"

	_ "modernc.org/sqlite" // the shop's database

	"github.com/outrider-webhooks/outrider/relay"
	"github.com/outrider-webhooks/outrider/relay/outbox"
)

// shop is the producer. It knows its own database, and nothing of the server.
type shop struct {
	db  *sql.DB
	url string // of its outbox
}

type order struct {
	number     int
	item       string
	at         time.Time
	rolledBack bool
}

var goods = []struct{ item, price string }{
	{"teapot", "24.50"}, {"café crème", "3.10"}, {"wool socks", "12.00"}, {"desk lamp", "48.90"},
	{"notebook", "6.20"}, {"salt & pepper", "15.00"}, {"umbrella", "19.90"},
}

func openShop(ctx context.Context, path string) (*shop, error) {
	s := &shop{url: "sqlite:" + path}
	admin, err := relay.NewAdmin(relay.Outbox{URL: s.url})
	if err != nil {
		return nil, err
	}
	if err := errors.Join(admin.Init(ctx), admin.Close()); err != nil {
		return nil, fmt.Errorf("create the shop's outbox: %w", err)
	}
	file := url.URL{Path: filepath.ToSlash(path)}
	s.db, err = sql.Open("sqlite", "file:"+file.EscapedPath()+"?_pragma=busy_timeout(30000)&_txlock=immediate")
	if err != nil {
		return nil, err
	}
	if _, err := s.db.ExecContext(ctx, `CREATE TABLE orders (number INTEGER PRIMARY KEY, data TEXT NOT NULL)`); err != nil {
		return nil, errors.Join(fmt.Errorf("create the shop's table: %w", err), s.db.Close())
	}
	return s, nil
}

// place writes an order and its event in one transaction, which it rolls back if the card is declined.
func (s *shop) place(ctx context.Context, tenant, eventType string, number int, declined bool) (order, error) {
	good := goods[(number-firstOrder)%len(goods)]
	// The spaces, the ampersand and the zero that ends a price would not survive being encoded again.
	data := fmt.Sprintf(`{"order": %d, "item": "%s", "total": %s, "currency": "EUR"}`, number, good.item, good.price)
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return order{}, fmt.Errorf("place order %d: %w", number, err)
	}
	if _, err = tx.ExecContext(ctx, `INSERT INTO orders (number, data) VALUES (?, ?)`, number, data); err == nil {
		err = outbox.Outbox{Dialect: outbox.SQLite}.Add(ctx, tx, outbox.Event{
			Tenant: tenant, Type: eventType, Source: "/shop", ID: fmt.Sprint("order-", number), Subject: strconv.Itoa(number), Data: []byte(data),
		})
	}
	o := order{number: number, item: good.item, at: time.Now(), rolledBack: declined}
	if err != nil || declined {
		err = errors.Join(err, tx.Rollback())
	} else {
		err = tx.Commit()
	}
	if ctx.Err() != nil {
		return o, ctx.Err()
	} else if err != nil {
		return o, fmt.Errorf("place order %d: %w", number, err)
	}
	return o, nil
}

// committed reads back what the database holds: each order's data, by its number.
func (s *shop) committed(ctx context.Context) (map[int]string, error) {
	rows, err := s.db.QueryContext(ctx, `SELECT number, data FROM orders`)
	if err != nil {
		return nil, fmt.Errorf("read the orders: %w", err)
	}
	defer rows.Close()
	orders := map[int]string{}
	for rows.Next() {
		var number int
		var data string
		if err := rows.Scan(&number, &data); err != nil {
			return nil, err
		}
		orders[number] = data
	}
	return orders, rows.Err()
}
