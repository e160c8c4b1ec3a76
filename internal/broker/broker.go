// Package broker names Outrider's streams and subjects, and gives a small handle for each thing
// that is kept in them. A part takes only the handles that it needs.
package broker

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Config says how to reach NATS. Its Inbox defaults to a hub's.
type Config = stream.Config

// Broker is a connection to NATS, with its handles. A handle that is given a region uses the
// connection to that region's account. It is safe for concurrent use.
type Broker struct {
	Accounts  *Accounts
	Events    *Events
	Inbox     Inbox
	Log       Log
	Routing   Routing
	Dead      Dead
	Lanes     Lanes
	Spool     Spool
	Queues    Queues
	Results   Results
	Progress  Progress
	Backlogs  *Backlogs
	Endpoints Endpoints
	Upgrade   Upgrade
	State     State
	Control   Control
	Reports   Reports
	Audit     Audit
	// Idempotency is what requests with an idempotency key have been answered.
	Idempotency Idempotency
	// Registry is the table of endpoints, event types, tokens and the like.
	Registry stream.Table

	conn     *stream.Conn
	creating singleflight.Group // by region
}

// Connect starts connecting and returns at once; only a faulty Config is an error.
func Connect(cfg Config) (*Broker, error) {
	cfg.Inbox = cmp.Or(cfg.Inbox, hubInbox)
	conn, err := stream.Connect(cfg)
	if err != nil {
		return nil, err
	}
	at := site{conn: conn, accounts: &Accounts{hub: conn}}
	return &Broker{
		Accounts:    at.accounts,
		Events:      newEvents(conn),
		Inbox:       Inbox{conn},
		Log:         Log{conn},
		Routing:     Routing{conn},
		Dead:        Dead{conn.Stream(DeadStream)},
		Lanes:       Lanes(at),
		Spool:       Spool{conn, conn.Stream(SpoolStream)},
		Queues:      Queues(at),
		Results:     Results(at),
		Progress:    Progress(at),
		Backlogs:    &Backlogs{site: at},
		Endpoints:   Endpoints(at),
		Upgrade:     Upgrade(at),
		State:       State(at),
		Control:     Control(at),
		Reports:     Reports{hubTable(conn)},
		Idempotency: Idempotency{conn},
		Audit:       Audit{conn},
		Registry:    conn.Stream(registryStream).Table(registryPrefix),
		conn:        conn,
	}, nil
}

// Stream gives access to any stream as a whole, to measure it or to copy it.
func (b *Broker) Stream(name stream.Name) stream.Stream {
	if region, ok := RegionOf(name); ok {
		return b.Accounts.region(region).Stream(name)
	}
	return b.conn.Stream(name)
}

// Connected returns nil while the connection is up, and otherwise says what it is waiting for.
func (b *Broker) Connected() error { return b.conn.Connected() }

// Dropped returns a channel that is closed the next time the connection drops.
func (b *Broker) Dropped() <-chan struct{} { return b.conn.Dropped() }

// Exclusive reports whether no other process can reach the server.
func (b *Broker) Exclusive() bool { return b.conn.Exclusive() }

// Space is how much more the hub's account can store.
func (b *Broker) Space() stream.Space { return b.conn.Space() }

// WatchSpace keeps Space current until ctx ends.
func (b *Broker) WatchSpace(ctx context.Context) error { return b.conn.WatchSpace(ctx) }

// Servers describes each server that answers, and fails if one is too old.
func (b *Broker) Servers() ([]stream.Server, error) { return b.conn.Servers() }

// Account returns the usage and the limits of the hub's account.
func (b *Broker) Account(ctx context.Context) (stream.Account, error) { return b.conn.Account(ctx) }

// RoundTrip is how long a request to JetStream takes at best.
func (b *Broker) RoundTrip() time.Duration { return b.conn.RoundTrip() }

// Close ends the connections and fails whatever waits on them.
func (b *Broker) Close() {
	b.Accounts.close()
	b.conn.Close()
}

// Dispatchers is the group that shares a region's lanes. id names this member.
func (b *Broker) Dispatchers(region, id string) *lease.Group {
	return lease.NewGroup(b.conn, stateTable(b.Accounts, region), regionSubject(region, "roster"), model.Lanes, id)
}

// Routers is the group of hubs, of which one at a time leads: it does the work that is no tenant's. id names this member.
func (b *Broker) Routers(id string) *lease.Group {
	return lease.NewGroup(b.conn, hubTable(b.conn), "outrider.roster", 1, id)
}

// Shares is the group of hubs that share the routing of the tenants. id names this member.
func (b *Broker) Shares(id string) *lease.Group {
	table := b.conn.Stream(HubStream).Table(hubPrefix + "shares.")
	return lease.NewGroup(b.conn, table, "outrider.shares", model.Shares, id).Evenly()
}

func hubTable(conn *stream.Conn) stream.Table { return conn.Stream(HubStream).Table(hubPrefix) }

func stateTable(accounts *Accounts, region string) stream.Table {
	return accounts.region(region).Stream(stateStream(region)).Table(regionSubject(region, "state."))
}
