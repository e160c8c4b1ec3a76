package dbserver

import (
	"database/sql"
	"fmt"
	"strconv"
	"syscall"

	"github.com/go-sql-driver/mysql"
)

var mariaDBKind = kind{
	name: "mariadb", scheme: "mysql", admin: "mysql",
	stop: syscall.SIGTERM, abort: syscall.SIGKILL, open: openMariaDB,
}

// MariaDB starts a MariaDB. Settings are "name=value".
func MariaDB(settings ...string) (*Server, error) {
	const install = "apt-get install mariadb-server (macOS: brew install mariadb)"
	server, err := find("mariadbd", install, "/usr/sbin", "/usr/libexec")
	if err != nil {
		return nil, err
	}
	setup, err := find("mariadb-install-db", install)
	if err != nil {
		return nil, err
	}
	return launch(mariaDBKind, func(s *Server) error {
		common := []string{"--no-defaults", "--datadir=" + s.path("data"), "--skip-name-resolve",
			"--innodb-log-file-size=16M", "--innodb-buffer-pool-size=64M", "--innodb-use-native-aio=0"}
		s.command = append([]string{server}, common...)
		s.command = append(s.command, "--bind-address=127.0.0.1", "--port="+strconv.Itoa(s.port),
			"--socket=socket", "--pid-file="+s.path("pid"), "--init-file="+s.path("init.sql"), "--max-allowed-packet=64M")
		for _, setting := range settings {
			s.command = append(s.command, "--"+setting)
		}
		err := s.write("init.sql", fmt.Sprintf(
			"CREATE USER IF NOT EXISTS %[1]s IDENTIFIED BY '%[2]s';\nGRANT ALL ON *.* TO %[1]s WITH GRANT OPTION;\n", user, s.password))
		if err != nil {
			return err
		}
		return s.run(append(append([]string{setup}, common...), "--skip-test-db", "--force", "--debug-no-sync")...)
	})
}

func openMariaDB(s *Server, database string) (*sql.DB, error) {
	config := mysql.NewConfig()
	config.Net, config.Addr, config.DBName = "tcp", s.Addr(), database
	config.User, config.Passwd = user, s.password
	config.Logger = &mysql.NopLogger{}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}
