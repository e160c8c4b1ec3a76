package mysql

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Data is a BLOB so that no connection's character set can change it. UUID() is hashed because it
// holds the server's MAC address, and row_uid reaches subscribers as the event's id.
const outboxTable = `CREATE TABLE IF NOT EXISTS %s (
  id            BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
  tenant        TEXT NOT NULL,
  type          TEXT NOT NULL,
  data          LONGBLOB,
  data_binary   LONGBLOB,
  event_id      TEXT,
  source        TEXT,
  subject       TEXT,
  content_type  TEXT,
  partition_key TEXT,
  extensions    TEXT,
  traceparent   TEXT,
  row_uid       CHAR(32) NOT NULL DEFAULT (LEFT(SHA2(UUID(), 256), 32)),
  created_at    DATETIME(6) NOT NULL DEFAULT (UTC_TIMESTAMP(6))
)` + options

const rejectedTable = `CREATE TABLE IF NOT EXISTS %s (
  id            BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
  reason        LONGTEXT NOT NULL,
  rejected_at   TEXT NOT NULL,
  requeued      SMALLINT NOT NULL DEFAULT 0,
  revision      INT NOT NULL DEFAULT 0,
  row_uid       VARCHAR(255) NOT NULL UNIQUE,
  sequence      LONGTEXT,
  tenant        LONGTEXT,
  type          LONGTEXT,
  event_id      LONGTEXT,
  source        LONGTEXT,
  subject       LONGTEXT,
  content_type  LONGTEXT,
  partition_key LONGTEXT,
  extensions    LONGTEXT,
  traceparent   LONGTEXT,
  created_at    LONGTEXT,
  data          LONGBLOB,
  data_binary   LONGBLOB,
  KEY (requeued)
)` + options

const relayTable = `CREATE TABLE IF NOT EXISTS %s (
  id         INT NOT NULL PRIMARY KEY CHECK (id = 1),
  version    INT NOT NULL DEFAULT 1,
  source     TEXT NOT NULL,
  holder     VARCHAR(320) NOT NULL DEFAULT '',
  held_until BIGINT NOT NULL DEFAULT 0
)` + options

const options = " ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin"

func (dialect) Schema(l store.Layout) (statements []string) {
	names := l.Names("`")
	if !l.Mapped {
		statements = append(statements, fmt.Sprintf(outboxTable, names.Outbox))
	}
	return append(statements, fmt.Sprintf(rejectedTable, names.Rejected), fmt.Sprintf(relayTable, names.Relay))
}
