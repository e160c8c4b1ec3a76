// Package broker names Outrider's streams and subjects, and gives a small handle for each thing
// that is kept in them. A part takes only the handles that it needs.
package broker

import (
	"cmp"

	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Config says how to reach NATS. Its Inbox defaults to a hub's.
type Config = stream.Config

// Broker is one connection to NATS, with its handles. It is safe for concurrent use.
type Broker struct {
	Events  *Events
	Inbox   Inbox
	Log     Log
	Dead    Dead
	Queues  *Queues
	State   State
	Control Control
	Reports Reports
	// Registry is the table of endpoints, event types, tokens and the like.
	Registry stream.Table

	conn *stream.Conn
}

// Connect starts connecting and returns at once; only a faulty Config is an error.
func Connect(cfg Config) (*Broker, error) {
	cfg.Inbox = cmp.Or(cfg.Inbox, hubInbox)
	// A table is left out because its old value can be removed before the new one is synced.
	cfg.Commits = func(s stream.Name) bool { return s == EventsStream || IsQueue(s) }
	conn, err := stream.Connect(cfg)
	if err != nil {
		return nil, err
	}
	return &Broker{
		Events:   newEvents(conn),
		Inbox:    Inbox{conn},
		Log:      Log{conn},
		Dead:     Dead{conn.Stream(DeadStream)},
		Queues:   &Queues{conn: conn},
		State:    State{conn},
		Control:  Control{conn},
		Reports:  Reports{hubTable(conn)},
		Registry: conn.Stream(registryStream).Table(registryPrefix),
		conn:     conn,
	}, nil
}

// Stream gives access to any stream as a whole, to measure it or to copy it.
func (b *Broker) Stream(name stream.Name) stream.Stream { return b.conn.Stream(name) }

// Connected returns nil while the connection is up, and otherwise says what it is waiting for.
func (b *Broker) Connected() error { return b.conn.Connected() }

// Dropped returns a channel that is closed the next time the connection drops.
func (b *Broker) Dropped() <-chan struct{} { return b.conn.Dropped() }

// Close ends the connection and fails whatever waits on it.
func (b *Broker) Close() { b.conn.Close() }

// Dispatchers is the group that shares a region's shards. id names this member.
func (b *Broker) Dispatchers(region, id string) *lease.Group {
	return lease.NewGroup(b.conn, stateTable(b.conn, region), regionSubject(region, "roster"), model.Shards, id)
}

// Routers is the group of hubs, of which one at a time routes. id names this member.
func (b *Broker) Routers(id string) *lease.Group {
	return lease.NewGroup(b.conn, hubTable(b.conn), "outrider.roster", 1, id)
}

func hubTable(conn *stream.Conn) stream.Table { return conn.Stream(hubStream).Table(hubPrefix) }

func stateTable(conn *stream.Conn, region string) stream.Table {
	return conn.Stream(stateStream(region)).Table(regionSubject(region, "state."))
}
