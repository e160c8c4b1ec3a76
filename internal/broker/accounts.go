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

// Login is how a hub connects to one region's account.
type Login struct {
	Config Config
	// Version changes whenever the credentials do.
	Version string
}

// refreshEvery is how often a hub looks for new credentials, and for regions that have changed accounts.
const refreshEvery = time.Second

// Accounts holds a hub's connections to the regions' own NATS accounts, and leads each region's
// streams to the account that has them. In a process that never calls Use, every stream is in the
// account of the Broker's own connection.
type Accounts struct {
	hub      *stream.Conn
	switches sync.Map // a *stream.Switch for each region that has been asked for

	refreshing sync.Mutex // held through a refresh

	mu     sync.Mutex // guards the rest
	logins func() (map[string]Login, error)
	closed bool
	links  map[string]link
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
	placedApart  placement = "apart"
	placedMoving placement = "moving"
	// placedCopied is the part of a move in which dispatchers may be using the copies.
	placedCopied placement = "copied"

	placementPrefix = "account."
)

// Use names the source of the credentials, by region, which is asked again at each refresh.
func (as *Accounts) Use(logins func() (map[string]Login, error)) {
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
	for region, w := range as.switches.Range {
		w.(*stream.Switch).Set(as.target(region.(string)))
	}
	for region, l := range old {
		if links[region].conn != l.conn {
			l.close()
		}
	}
	if as.closed {
		as.closeLinks()
	}
	return loginErr
}

// dial returns a link for each login, new where the credentials are. If they cannot be read, the links stay.
func (as *Accounts) dial() (map[string]link, error) {
	as.mu.Lock()
	read, old := as.logins, as.links
	as.mu.Unlock()
	logins, err := read()
	if err != nil {
		return old, err
	}
	links := make(map[string]link, len(logins))
	for region, login := range logins {
		l, known := old[region]
		if !known || l.version != login.Version {
			cfg := login.Config
			cfg.Inbox = hubInbox
			cfg.Replicas = as.hub.Replicas()
			cfg.Log = as.hub.Log().With("region", region)
			l = link{version: login.Version}
			l.conn, l.err = stream.Connect(cfg)
		}
		links[region] = l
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
	msgs, err := as.hub.Stream(HubStream).LastOfEach(ctx, hubPrefix+placementPrefix+"*")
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

// target says where a region's streams are. It is called with as.mu held.
func (as *Accounts) target(region string) (*stream.Conn, error) {
	l, linked := as.links[region]
	switch p := as.placed[region]; {
	case p == placedMoving, p == placedCopied:
		return nil, fmt.Errorf("region %s is moving to its own NATS account; if that was interrupted, finish it with: outrider region move %[1]s", region)
	case p == "" && (!linked || slices.Contains(as.shared, region)):
		return as.hub, nil
	case !linked:
		return nil, fmt.Errorf("there are no credentials for the NATS account of region %s; put them beside the hub's own, in a file whose name adds .region-%[1]s", region)
	}
	return l.conn, l.err
}

// region returns the way to a region's streams, wherever they are.
func (as *Accounts) region(name string) *stream.Switch {
	if w, ok := as.switches.Load(name); ok {
		return w.(*stream.Switch)
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	w := as.hub.NewSwitch()
	w.Set(as.target(name))
	stored, _ := as.switches.LoadOrStore(name, w)
	return stored.(*stream.Switch)
}

// Apart reports whether a region's streams are outside the hub's account.
func (as *Accounts) Apart(region string) bool {
	conn, _ := as.region(region).Conn()
	return conn != as.hub
}

// Gone reports whether a region has its own account, and this process no credentials for it.
func (as *Accounts) Gone(region string) bool {
	as.mu.Lock()
	defer as.mu.Unlock()
	_, linked := as.links[region]
	return !linked && as.placed[region] != ""
}

// regionReserve is the percentage of a region's quota above which hubs add no deliveries to it.
// Its dispatchers need the rest, to record results and to renew their leases.
const regionReserve = 75

// CheckRoom returns an error if a region's own account is out of reach, or too full for new deliveries.
func (as *Accounts) CheckRoom(ctx context.Context, region string) error {
	conn, err := as.region(region).Conn()
	if err != nil || conn == as.hub {
		return err
	}
	account, err := conn.Account(ctx)
	if err == nil && account.Above(regionReserve) {
		err = fmt.Errorf("the NATS account of region %s uses %d of its %d MiB; raise its quota, or discard a backlog", region, account.Bytes>>20, account.MaxBytes>>20)
	}
	return err
}

// withApart adds the regions whose accounts this process has credentials for to those that are in the hub's.
func (as *Accounts) withApart(regions []string) []string {
	as.mu.Lock()
	defer as.mu.Unlock()
	return slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(regions, maps.Keys(as.links)))))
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
	if err := checkApart(ctx, region, conn); err != nil {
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

// checkApart fails if the credentials for a region lead to the hub's own, as they do when a
// client certificate decides the user.
func checkApart(ctx context.Context, region string, conn *stream.Conn) error {
	_, err := conn.Stream(RoutesStream).Span(ctx)
	switch {
	case err == nil:
		return fmt.Errorf("the credentials for region %s lead to the hub's own NATS account; give it an account of its own", region)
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
