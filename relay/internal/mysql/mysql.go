// Package mysql is the outbox in MySQL or MariaDB.
package mysql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Open describes the database at a mysql:// URL.
func Open(rawURL string, layout store.Layout) (*store.DB, error) {
	config, err := parse(rawURL)
	if err != nil {
		return nil, err
	}
	config.Timeout = cmp.Or(config.Timeout, 5*time.Second)
	config.ParseTime = false
	config.ClientFoundRows = true      // an UPDATE that changes nothing still found its row
	config.Logger = &mysql.NopLogger{} // what it logs, it also returns
	c, err := mysql.NewConnector(config)
	if err != nil {
		return nil, fmt.Errorf("the MySQL URL's parameters: %w", err)
	}
	return store.New(sql.OpenDB(connector{c}), dialect{}, layout), nil
}

func parse(rawURL string) (*mysql.Config, error) {
	u, err := url.Parse(rawURL)
	if err != nil || len(u.Path) < 2 { // err is not shown: it quotes the password
		return nil, errors.New("write a MySQL outbox as mysql://USER:PASSWORD@HOST:PORT/DATABASE, percent-encoding any punctuation in the password")
	}
	query := u.Query()
	take := func(name string) string {
		defer query.Del(name)
		return query.Get(name)
	}
	password, _ := u.User.Password()
	user, password, socket := cmp.Or(take("user"), u.User.Username()), cmp.Or(take("password"), password), take("socket")
	if mode := cmp.Or(take("ssl-mode"), take("sslmode"), take("sslMode")); mode != "" {
		switch strings.ToLower(mode) {
		case "disabled", "disable":
		case "preferred", "prefer":
			query.Set("tls", "preferred")
		case "required", "require":
			query.Set("tls", "skip-verify")
		default:
			query.Set("tls", "true")
		}
	}
	// Each connection sets its own character set, and the driver would put a list of them in its SQL still escaped.
	query.Del("charset")
	query.Del("collation")
	query.Del("strict") // the driver no longer has it, and panics at it
	config, err := mysql.ParseDSN("/?" + query.Encode())
	if err != nil {
		return nil, fmt.Errorf("the MySQL URL's parameters: %w", err)
	}
	maps.DeleteFunc(config.Params, func(name, _ string) bool { return store.IsJDBCSetting(name) })
	config.User, config.Passwd, config.DBName = user, password, u.Path[1:]
	config.Net, config.Addr = "tcp", net.JoinHostPort(cmp.Or(u.Hostname(), "127.0.0.1"), cmp.Or(u.Port(), "3306"))
	if socket != "" {
		config.Net, config.Addr = "unix", socket
	}
	config.TLS = nil // ParseDSN made it for the default host; NewConnector makes it anew
	return config, nil
}

// connector overrides the server's defaults where they could change what the relay sees. Under READ
// UNCOMMITTED it would relay rows that are then rolled back.
type connector struct{ driver.Connector }

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	for _, statement := range []string{
		"SET NAMES utf8mb4, autocommit = 1, time_zone = '+00:00', sql_safe_updates = 0",
		"SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ",
	} {
		if _, err := conn.(driver.ExecerContext).ExecContext(ctx, statement, nil); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return conn, nil
}

type dialect struct{}

func (dialect) Syntax() store.Syntax {
	return store.Syntax{
		Quote:     "`",
		Text:      "%s",
		Payload:   "%s",
		NowMillis: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000)",
		// Left to itself the server scans a small table, and waits on every uncommitted row in it.
		DeleteByKey: "DELETE o FROM %s o FORCE INDEX (PRIMARY)",
		RangesLock:  true,
		IgnoreDup:   "ON DUPLICATE KEY UPDATE id = id",
	}
}

func (dialect) Diagnose(err error) store.Fault {
	if errors.Is(err, mysql.ErrInvalidConn) || errors.Is(err, driver.ErrBadConn) || errors.Is(err, mysql.ErrNoTLS) {
		return store.Unreachable
	}
	e, ok := errors.AsType[*mysql.MySQLError](err)
	if !ok {
		return store.Unknown
	}
	switch e.Number {
	case 1045, 1130, 1698:
		return store.BadLogin
	case 1193:
		return store.BadParameter
	case 1049:
		return store.NoDatabase
	case 1146:
		return store.NoTable
	case 1054:
		return store.NoColumn
	case 1044, 1142, 1143:
		return store.Denied
	case 1290, 1792, 1836:
		return store.ReadOnly
	default:
		return store.Unknown
	}
}
