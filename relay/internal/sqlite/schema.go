package sqlite

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// These statements keep to what old versions of SQLite can parse: the service's own library has to
// read the schema too.

const outboxTable = `CREATE TABLE IF NOT EXISTS %s (
  id            INTEGER PRIMARY KEY AUTOINCREMENT,
  tenant        TEXT NOT NULL,
  type          TEXT NOT NULL,
  data          TEXT,
  data_binary   BLOB,
  event_id      TEXT,
  source        TEXT,
  subject       TEXT,
  content_type  TEXT,
  partition_key TEXT,
  extensions    TEXT,
  traceparent   TEXT,
  row_uid       TEXT NOT NULL DEFAULT (lower(hex(randomblob(16)))),
  created_at    TEXT NOT NULL DEFAULT (strftime('%%Y-%%m-%%dT%%H:%%M:%%fZ', 'now'))
)`

const rejectedTable = `CREATE TABLE IF NOT EXISTS %s (
  id            INTEGER PRIMARY KEY AUTOINCREMENT,
  reason        TEXT NOT NULL,
  rejected_at   TEXT NOT NULL,
  requeued      INTEGER NOT NULL DEFAULT 0,
  revision      INTEGER NOT NULL DEFAULT 0,
  row_uid       TEXT NOT NULL UNIQUE,
  sequence      TEXT,
  tenant        TEXT,
  type          TEXT,
  event_id      TEXT,
  source        TEXT,
  subject       TEXT,
  content_type  TEXT,
  partition_key TEXT,
  extensions    TEXT,
  traceparent   TEXT,
  created_at    TEXT,
  data          TEXT,
  data_binary   BLOB
)`

const relayTable = `CREATE TABLE IF NOT EXISTS %s (
  id      INTEGER PRIMARY KEY CHECK (id = 1),
  version INTEGER NOT NULL DEFAULT 1,
  source  TEXT NOT NULL
)`

func (dialect) Schema(l store.Layout) (statements []string) {
	names := l.Names(`"`)
	if !l.Mapped {
		statements = append(statements, fmt.Sprintf(outboxTable, names.Outbox))
	}
	return append(statements,
		fmt.Sprintf(rejectedTable, names.Rejected),
		fmt.Sprintf(`CREATE INDEX IF NOT EXISTS "%s_requeued" ON %s (id) WHERE requeued = 1`, names.Base, names.Rejected),
		fmt.Sprintf(relayTable, names.Relay))
}
