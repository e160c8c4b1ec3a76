package relay

import (
	"net/url"
	"slices"
	"strings"
)

// This file reads an outbox's URL as the service that owns the database has written it, for JDBC,
// Prisma, Rails or SQLAlchemy. Those add settings of their own, which a server would refuse.

// kind is a kind of database.
type kind int

const (
	unknownKind kind = iota
	postgresKind
	mysqlKind
	sqliteKind
)

var schemes = map[string]kind{
	"postgres": postgresKind, "postgresql": postgresKind, "postgis": postgresKind, "pgsql": postgresKind,
	"mysql": mysqlKind, "mysql2": mysqlKind, "mariadb": mysqlKind, "trilogy": mysqlKind,
	"sqlite": sqliteKind, "sqlite3": sqliteKind, "file": sqliteKind,
}

// clientSettings are those of other clients that have no upper-case letter and nothing to do with security.
var clientSettings = []string{
	"advisory_locks", "checkout_timeout", "connection_limit", "encoding", "idle_timeout", "max_connection_lifetime",
	"max_idle_connection_lifetime", "pool", "pool_timeout", "prepared_statements", "read_timeout", "reaping_frequency",
	"reconnect", "socket_timeout", "statement_cache_size", "statement_limit", "stringtype", "write_timeout",
}

// address is where a database is.
type address struct {
	kind kind
	// rest is what follows the scheme and its colon, with only the parameters that the driver or the server knows.
	rest string
	// schema is that of a table whose name has none, or "" for the server's choice.
	schema string
}

func parseAddress(text string) address {
	scheme, rest, _ := strings.Cut(text, ":")
	jdbc := strings.EqualFold(scheme, "jdbc") || strings.EqualFold(scheme, "r2dbc")
	if jdbc {
		scheme, rest, _ = strings.Cut(rest, ":")
	}
	scheme, _, _ = strings.Cut(scheme, "+") // SQLAlchemy names its driver there
	a := address{kind: schemes[strings.ToLower(scheme)], rest: rest}
	base, query, found := strings.Cut(rest, "?")
	if !found || a.kind == sqliteKind {
		return a
	}
	if jdbc { // it has the password among the parameters, and does not need an @ there to be encoded
		query = strings.ReplaceAll(query, "@", "%40")
	}
	given := parameters(strings.Split(query, "&"))
	if a.kind == postgresKind {
		a.schema = given.takeSchema()
		given.translatePostgresTLS(jdbc)
		given.take("timeout")
	} else {
		given.translateMySQLTLS()
		if timeout := given.take("timeout"); strings.Trim(timeout, "0123456789") != "" { // Rails writes a bare number, and the driver a duration
			given.setDefault("timeout", timeout)
		}
		given.take("connect_timeout")
	}
	for _, name := range clientSettings {
		given.take(name)
	}
	a.rest = base
	if len(given) > 0 {
		a.rest += "?" + strings.Join(given, "&")
	}
	return a
}

// parameters are those of a URL, as they were written.
type parameters []string

// take removes a parameter, in any letter case, and returns its value.
func (p *parameters) take(name string) (value string) {
	*p = slices.DeleteFunc(*p, func(parameter string) bool {
		written, text, _ := strings.Cut(parameter, "=")
		if !strings.EqualFold(written, name) || strings.Contains(text, "@") { // with an @ it may be part of a password
			return false
		}
		value = text
		if unescaped, err := url.QueryUnescape(text); err == nil {
			value = unescaped
		}
		return true
	})
	return value
}

// setDefault adds a parameter, unless it is there or value is empty.
func (p *parameters) setDefault(name, value string) {
	present := slices.ContainsFunc(*p, func(parameter string) bool { return strings.HasPrefix(strings.ToLower(parameter), name+"=") })
	if !present && value != "" {
		*p = append(*p, name+"="+url.QueryEscape(value))
	}
}

// takeSchema returns the first schema that is named. It leaves out "public", so that the outbox has
// one name whether or not its URL says that.
func (p *parameters) takeSchema() string {
	list := p.take("schema") + "," + p.take("currentSchema") + "," + p.take("schema_search_path")
	for name := range strings.SplitSeq(list, ",") {
		switch name = strings.Trim(name, ` "`); name {
		case "", "$user":
		case "public":
			return ""
		default:
			return name
		}
	}
	return ""
}

func isTrue(value string) bool { return strings.EqualFold(value, "true") || value == "1" }

// translatePostgresTLS turns other clients' settings into sslmode, and never into a weaker one.
func (p *parameters) translatePostgresTLS(jdbc bool) {
	ssl, accept := isTrue(p.take("ssl")), p.take("sslaccept")
	unchecked := strings.HasSuffix(p.take("sslfactory"), "NonValidatingFactory")
	switch {
	case accept == "strict":
		p.take("sslmode")
		p.setDefault("sslmode", "verify-full")
	case ssl && jdbc && !unchecked:
		p.setDefault("sslmode", "verify-full")
	case ssl || accept != "":
		p.setDefault("sslmode", "require")
	}
}

// translateMySQLTLS turns other clients' settings into ssl-mode.
func (p *parameters) translateMySQLTLS() {
	use, require, ssl := isTrue(p.take("useSSL")), isTrue(p.take("requireSSL")), isTrue(p.take("ssl"))
	verify, accept := isTrue(p.take("verifyServerCertificate")), p.take("sslaccept")
	mode := p.take("ssl_mode") + p.take("sslmode")
	switch {
	case mode != "":
		p.setDefault("ssl-mode", mode)
	case accept == "strict", verify:
		p.setDefault("ssl-mode", "verify_identity")
	case use, require, ssl, accept != "":
		p.setDefault("ssl-mode", "required")
	}
}
