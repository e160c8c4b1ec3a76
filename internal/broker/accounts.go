package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Account names a NATS account other than the hub's: "region-NAME", "relay" or "producer". There
// may be more for relays and producers, such as "producer-shop". The empty name is the hub's own.
type Account string

const regionAccountPrefix = "region-"

// RegionAccount names a region's account.
func RegionAccount(region string) Account { return Account(regionAccountPrefix + region) }

// Region returns the region whose account this is.
func (a Account) Region() (region string, ok bool) {
	region, ok = strings.CutPrefix(string(a), regionAccountPrefix)
	return region, ok && model.CheckRegion(region) == nil
}

// ForRelays reports whether relays submit to the account.
func (a Account) ForRelays() bool { return a.isOfKind("relay") }

// ForProducers reports whether producers submit to the account.
func (a Account) ForProducers() bool { return a.isOfKind("producer") }

func (a Account) isOfKind(kind string) bool {
	name, named := strings.CutPrefix(string(a), kind+"-")
	return string(a) == kind || named && model.CheckRegion(name) == nil
}

// Valid reports whether the name is that of a region's, relays' or producers' account.
func (a Account) Valid() bool {
	_, isRegion := a.Region()
	return isRegion || a.ForRelays() || a.ForProducers()
}

// Login is how a hub connects to one account.
type Login struct {
	Config Config
	// Version changes whenever the credentials do.
	Version string
}

// refreshEvery is how often a hub looks for new credentials, and for regions that have changed accounts.
const refreshEvery = time.Second

// Accounts holds a hub's connections to the accounts of regions, relays and producers, and leads
// each region's streams to the account that has them. In a process that never calls Use, every
// stream is in the account of the Broker's own connection.
type Accounts struct {
	hub      *stream.Conn
	switches sync.Map // a *stream.Switch for each Account that has been asked for

	refreshing sync.Mutex // held through a refresh

	mu     sync.Mutex // guards the rest
	logins func() (map[Account]Login, error)
	closed bool
	links  map[Account]link
	placed map[string]placement // by region
	shared []string             // the regions whose streams are in the hub's account
}

// link is a connection to an account, or the reason why its credentials are of no use.
type link struct {
	conn    *stream.Conn
	err     error
	version string
}

// placement is what the hub's table says of a region's streams. A region without one has them in
// the hub's account, or has none yet. The record keeps a hub that lacks a region's credentials
// from making a second set of streams in its own account.
type placement string

const (
	placedApart   placement = "apart"
	placedMoving  placement = "moving"
	placedRemoved placement = "removed"

	placementPrefix = "account."
)

// Use names the source of the credentials, which is asked again at each refresh.
func (as *Accounts) Use(logins func() (map[Account]Login, error)) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.logins = logins
}

// InUse reports whether Use has been called.
func (as *Accounts) InUse() bool {
	as.mu.Lock()
	defer as.mu.Unlock()
	return as.logins != nil
}

// Run keeps the connections in step with the credentials until ctx ends.
func (as *Accounts) Run(ctx context.Context) error {
	warn := rate.Sometimes{Interval: time.Minute}
	for retry.Sleep(ctx, refreshEvery) {
		if err := as.Refresh(ctx); err != nil && ctx.Err() == nil && as.hub.Connected() == nil {
			warn.Do(func() { as.hub.Log().Warn("cannot look for changes to the NATS accounts; still trying", "error", err) })
		}
	}
	return nil
}

// Refresh reads the credentials and where each region's streams are. It asks only the hub's account.
func (as *Accounts) Refresh(ctx context.Context) error {
	if !as.InUse() {
		return nil
	}
	as.refreshing.Lock()
	defer as.refreshing.Unlock()
	placed, err := as.readPlacements(ctx)
	if err != nil {
		return err
	}
	shared, err := sharedRegions(ctx, as.hub)
	if err != nil {
		return err
	}
	links, loginErr := as.dial()
	as.mu.Lock()
	defer as.mu.Unlock()
	old := as.links
	as.links, as.placed, as.shared = links, placed, shared
	for account, w := range as.switches.Range {
		w.(*stream.Switch).Set(as.target(account.(Account)))
	}
	for account, l := range old {
		if links[account].conn != l.conn {
			l.close()
		}
	}
	if as.closed {
		as.closeLinks()
	}
	return loginErr
}

// dial returns a link for each login, new where the credentials are. If they cannot be read, the links stay.
func (as *Accounts) dial() (map[Account]link, error) {
	as.mu.Lock()
	read, old := as.logins, as.links
	as.mu.Unlock()
	logins, err := read()
	if err != nil {
		return old, err
	}
	links := make(map[Account]link, len(logins))
	for account, login := range logins {
		l, known := old[account]
		if !known || l.version != login.Version {
			cfg := login.Config
			cfg.Inbox = hubInbox
			cfg.Replicas = as.hub.Replicas()
			cfg.Log = as.hub.Log().With("account", account)
			l = link{version: login.Version}
			l.conn, l.err = stream.Connect(cfg)
		}
		links[account] = l
	}
	return links, nil
}

func (l link) close() {
	if l.conn != nil {
		l.conn.Close()
	}
}

func (as *Accounts) closeLinks() {
	for _, l := range as.links {
		l.close()
	}
}

func (as *Accounts) close() {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.closed = true
	as.closeLinks()
}

func (as *Accounts) readPlacements(ctx context.Context) (map[string]placement, error) {
	msgs, err := as.hub.Stream(hubStream).LastOfEach(ctx, hubPrefix+placementPrefix+"*")
	if err != nil && !errors.Is(err, stream.ErrNoStream) {
		return nil, err
	}
	placed := make(map[string]placement, len(msgs))
	for _, m := range msgs {
		p, err := model.Unmarshal[placement](m.Data)
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", m.Subject, err)
		}
		placed[stream.LastToken(m.Subject)] = p
	}
	return placed, nil
}

// place records where a region's streams are.
func (as *Accounts) place(ctx context.Context, region string, p placement) error {
	value, err := model.Marshal(p)
	if err != nil {
		return err
	}
	if err := hubTable(as.hub).Put(ctx, stream.Put{Key: placementPrefix + region, Value: value}); err != nil {
		return err
	}
	return as.Refresh(ctx)
}

// sharedRegions lists the regions that have their streams in a connection's account.
func sharedRegions(ctx context.Context, conn *stream.Conn) ([]string, error) {
	streams, err := conn.Names(ctx, regionSubject("*", "state.>"))
	var regions []string
	for _, s := range streams {
		regions = append(regions, strings.TrimPrefix(string(s), statePrefix))
	}
	return regions, err
}

// target says where an account's streams are. It is called with as.mu held.
func (as *Accounts) target(account Account) (*stream.Conn, error) {
	if account == "" {
		return as.hub, nil
	}
	l, linked := as.links[account]
	if region, ok := account.Region(); ok {
		switch p := as.placed[region]; {
		case p == placedMoving:
			return nil, fmt.Errorf("region %s is moving to its own NATS account; if that was interrupted, finish it with: outrider accounts move %[1]s", region)
		case p == placedRemoved:
			return nil, fmt.Errorf("region %s has been removed; to use it again, run: outrider accounts add %[1]s", region)
		case p == "" && (!linked || slices.Contains(as.shared, region)):
			return as.hub, nil
		}
	}
	if !linked {
		return nil, fmt.Errorf("there are no credentials for the NATS account %s; put them beside the hub's own, in a file whose name adds .%[1]s", account)
	}
	return l.conn, l.err
}

// of returns the way to an account.
func (as *Accounts) of(account Account) *stream.Switch {
	if w, ok := as.switches.Load(account); ok {
		return w.(*stream.Switch)
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	w := as.hub.NewSwitch()
	w.Set(as.target(account))
	stored, _ := as.switches.LoadOrStore(account, w)
	return stored.(*stream.Switch)
}

// region returns the way to a region's streams, wherever they are.
func (as *Accounts) region(name string) *stream.Switch { return as.of(RegionAccount(name)) }

// Apart reports whether a region's streams are outside the hub's account.
func (as *Accounts) Apart(region string) bool {
	conn, _ := as.region(region).Conn()
	return conn != as.hub
}

// Names lists, in order, the accounts for which there are credentials.
func (as *Accounts) Names() []Account {
	as.mu.Lock()
	defer as.mu.Unlock()
	return slices.Sorted(maps.Keys(as.links))
}

// withApart adds the regions that have accounts to those that are in the hub's.
func (as *Accounts) withApart(regions []string) []string {
	as.mu.Lock()
	defer as.mu.Unlock()
	for account := range as.links {
		if region, ok := account.Region(); ok {
			regions = append(regions, region)
		}
	}
	regions = slices.AppendSeq(regions, maps.Keys(as.placed))
	regions = slices.DeleteFunc(regions, func(region string) bool { return as.placed[region] == placedRemoved })
	slices.Sort(regions)
	return slices.Compact(regions)
}

// prepare returns the connection on which to create a region's streams. If that is not the hub's,
// the placement is recorded first.
func (as *Accounts) prepare(ctx context.Context, region string) (*stream.Conn, error) {
	if err := as.Refresh(ctx); err != nil {
		return nil, err
	}
	conn, err := as.region(region).Conn()
	if err != nil || conn == as.hub {
		return conn, err
	}
	if err := checkApart(ctx, RegionAccount(region), conn); err != nil {
		return nil, err
	}
	as.mu.Lock()
	recorded := as.placed[region] != ""
	as.mu.Unlock()
	if recorded {
		return conn, nil
	}
	return conn, as.place(ctx, region, placedApart)
}

// checkApart fails if the credentials for an account lead to the hub's own, as they do when a
// client certificate decides the user.
func checkApart(ctx context.Context, account Account, conn *stream.Conn) error {
	_, err := conn.Stream(RoutesStream).Span(ctx)
	switch {
	case err == nil:
		return fmt.Errorf("the credentials for %s lead to the hub's own NATS account; give it an account of its own", account)
	case errors.Is(err, stream.ErrNoStream):
		return nil
	}
	return err
}

// site is what a handle needs to reach both the hub's streams and any region's.
type site struct {
	conn     *stream.Conn
	accounts *Accounts
}
