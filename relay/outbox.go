package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/relay/internal/mysql"
	"github.com/outrider-webhooks/outrider/relay/internal/postgres"
	"github.com/outrider-webhooks/outrider/relay/internal/sqlite"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Mode is how a relay learns of new rows.
type Mode string

// The modes. All but Poll need PostgreSQL.
const (
	Poll   Mode = "poll"   // query the table
	Notify Mode = "notify" // poll, and poll at once when a trigger announces a commit
	WAL    Mode = "wal"    // tail the write-ahead log by logical replication
)

// Outbox says where an outbox table is and how to read it. The URL's parameters outrider_mode,
// outrider_table, outrider_preset and outrider_column override the other fields.
type Outbox struct {
	// URL is postgres://…, mysql://… or sqlite:PATH.
	URL string
	// Mode defaults to Poll.
	Mode Mode
	// Table is NAME or SCHEMA.NAME. Default: outrider_outbox, or the preset's.
	Table string
	// Preset names the layout of an existing table. There is one: "debezium".
	Preset string
	// Columns maps an existing table, each entry being FIELD=COLUMN or FIELD='CONSTANT'.
	Columns []string
}

// backend is the operations that a kind of database may override. *store.DB has the default of most.
type backend interface {
	Init(ctx context.Context) error
	Inspect(ctx context.Context, maxData int) (*store.Table, error)
	// Check looks for what would make the relay send wrong data, miss rows, or send them for ever.
	Check(ctx context.Context, table *store.Table) error
	Lead(ctx context.Context, holder string, lease time.Duration) (bool, error)
	Resign(ctx context.Context, holder string) error
}

// database is an outbox with its settings checked. It connects when first used.
type database struct {
	name     string // holds no secret
	mode     Mode
	backend  backend
	store    *store.DB
	postgres *postgres.DB // nil for other databases
}

func open(o Outbox) (*database, error) {
	if err := o.applyParameters(); err != nil {
		return nil, err
	}
	layout, err := store.NewLayout(o.Table, o.Preset, o.Columns)
	if err != nil {
		return nil, err
	}
	at := parseAddress(o.URL)
	if at.schema != "" && !strings.Contains(layout.Table, ".") {
		layout, err = store.NewLayout(at.schema+"."+layout.Table, o.Preset, o.Columns)
		if err != nil {
			return nil, err
		}
	}
	d := &database{mode: Mode(strings.ToLower(string(cmp.Or(o.Mode, Poll))))}
	if !slices.Contains([]Mode{Poll, Notify, WAL}, d.mode) {
		return nil, fmt.Errorf("there is no outbox mode %q; use poll, wal or notify", o.Mode)
	}
	switch at.kind {
	case postgresKind:
		err = d.openPostgres(at.rest, layout)
	case mysqlKind:
		err = d.openMySQL(at.rest, layout)
	case sqliteKind:
		err = d.openSQLite(at.rest, layout)
	// The error quotes none of the text: if it is not a URL, the password could be anywhere in it.
	default:
		err = errors.New("an outbox is postgres://USER:PASSWORD@HOST/DATABASE, mysql://USER:PASSWORD@HOST/DATABASE or sqlite:PATH")
	}
	if err != nil {
		return nil, err
	}
	if d.mode != Poll && d.postgres == nil {
		return nil, errors.Join(fmt.Errorf("the outbox mode %s needs PostgreSQL; to poll just %s, add ?outrider_mode=poll to its URL", d.mode, d.name), d.store.Close())
	}
	if layout.Table != store.DefaultTable {
		d.name += "#" + layout.Table
	}
	return d, nil
}

// inspect returns the table if it is fit for relaying.
func (d *database) inspect(ctx context.Context, maxData int) (*store.Table, error) {
	table, err := d.backend.Inspect(ctx, maxData)
	if err != nil {
		return nil, err
	}
	return table, d.backend.Check(ctx, table)
}

func (d *database) openPostgres(rest string, layout store.Layout) (err error) {
	d.name, err = serverName("postgres", rest)
	if err != nil {
		return err
	}
	d.postgres, err = postgres.Open("postgres:"+rest, layout, postgres.Options{Notify: d.mode == Notify, WAL: d.mode == WAL})
	if err != nil {
		return err
	}
	d.backend, d.store = d.postgres, d.postgres.DB
	return nil
}

func (d *database) openMySQL(rest string, layout store.Layout) (err error) {
	d.name, err = serverName("mysql", rest)
	if err != nil {
		return err
	}
	d.store, err = mysql.Open("mysql:"+rest, layout)
	d.backend = mysql.DB{DB: d.store}
	return err
}

func (d *database) openSQLite(rest string, layout store.Layout) error {
	path := strings.TrimPrefix(rest, "//")
	if before, query, _ := strings.Cut(path, "?"); strings.Contains(query, "=") {
		path = before // settings of the service's own driver
	}
	db, err := sqlite.Open(path, layout)
	if err != nil {
		return err
	}
	d.name, d.backend, d.store = "sqlite:"+path, db, db.DB
	return nil
}

// serverName is a URL without its user, password and parameters.
func serverName(scheme, rest string) (string, error) {
	rest, slashes := strings.CutPrefix(rest, "//")
	end := strings.IndexAny(rest+"/", "/?#")
	// A later @ means that the password holds a / ? or #, and part of it would pass for the host.
	if !slashes || strings.Contains(rest[end:], "@") {
		return "", fmt.Errorf("write the outbox as %s://USER:PASSWORD@HOST:PORT/DATABASE; in a password or parameter, write @ as %%40, / as %%2F, ? as %%3F and # as %%23", scheme)
	}
	rest = rest[strings.LastIndex(rest, "@")+1:]
	return scheme + "://" + rest[:strings.IndexAny(rest+"?", "?#")], nil
}

// applyParameters moves the outrider_* parameters out of the URL and into the fields.
func (o *Outbox) applyParameters() error {
	base, query, _ := strings.Cut(strings.TrimSpace(o.URL), "?")
	var others []string
	for parameter := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(parameter, "=")
		if unescaped, err := url.QueryUnescape(value); err == nil {
			value = unescaped
		}
		switch {
		case name == "outrider_mode":
			o.Mode = Mode(value)
		case name == "outrider_table":
			o.Table = value
		case name == "outrider_preset":
			o.Preset = value
		case name == "outrider_column":
			o.Columns = append(slices.Clip(o.Columns), value)
		case strings.HasPrefix(name, "outrider_"):
			return errors.New("an outbox URL's own parameters are outrider_mode, outrider_table, outrider_preset and outrider_column")
		case parameter != "":
			others = append(others, parameter)
		}
	}
	o.URL = base
	if len(others) > 0 {
		o.URL += "?" + strings.Join(others, "&")
	}
	return nil
}
