package dbserver

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

var postgresKind = kind{
	name: "postgres", scheme: "postgres", query: "?sslmode=disable", admin: "postgres",
	stop: syscall.SIGINT, abort: syscall.SIGQUIT, open: openPostgres,
}

// Postgres starts a PostgreSQL with wal_level=logical. Settings are "name=value".
func Postgres(settings ...string) (*Server, error) {
	initdb, err := find("initdb", "apt-get install postgresql (macOS: brew install postgresql)",
		"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin")
	if err != nil {
		return nil, err
	}
	if initdb, err = filepath.EvalSymlinks(initdb); err != nil {
		return nil, err
	}
	return launch(postgresKind, func(s *Server) error {
		s.command = []string{filepath.Join(filepath.Dir(initdb), "postgres"), "-D", s.path("data"), "-p", strconv.Itoa(s.port)}
		for _, setting := range append([]string{
			"listen_addresses=127.0.0.1", "unix_socket_directories=", "dynamic_shared_memory_type=mmap",
			"wal_level=logical", "max_replication_slots=64", "max_wal_senders=64", "max_connections=200",
		}, settings...) {
			s.command = append(s.command, "-c", setting)
		}
		if err := s.write("password", s.password); err != nil {
			return err
		}
		return s.run(initdb, "-D", s.path("data"), "-U", user, "--pwfile", s.path("password"),
			"--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync")
	})
}

// PgBouncer starts a PgBouncer in transaction mode in front of every database of postgres.
func PgBouncer(postgres *Server) (*Server, error) {
	program, err := find("pgbouncer", "apt-get install pgbouncer (macOS: brew install pgbouncer)", "/usr/sbin")
	if err != nil {
		return nil, err
	}
	k := postgresKind
	k.name, k.stop = "pgbouncer", syscall.SIGQUIT
	k.abort = syscall.SIGKILL
	return launch(k, func(s *Server) error {
		s.password = postgres.password
		s.command = []string{program, s.path("pgbouncer.ini")}
		if err := s.write("users", fmt.Sprintf("%q %q\n", user, s.password)); err != nil {
			return err
		}
		return s.write("pgbouncer.ini", fmt.Sprintf(`[databases]
* = host=127.0.0.1 port=%d
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = md5
auth_file = %s
pool_mode = transaction
max_client_conn = 500
server_round_robin = 1
server_login_retry = 1
`, postgres.port, s.port, s.path("users")))
	})
}

func openPostgres(s *Server, database string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(s.URL(database))
	if err != nil {
		return nil, err
	}
	if s.kind.name == "pgbouncer" {
		config.DefaultQueryExecMode = pgx.QueryExecModeExec // named statements do not survive pooling
	}
	return stdlib.OpenDB(*config), nil
}
