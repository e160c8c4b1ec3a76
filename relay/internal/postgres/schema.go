package postgres

import (
	"fmt"
	"strings"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Data is text because jsonb would rewrite it. The table is nearly empty however many rows pass
// through, so it is vacuumed by the count of dead rows and not by their share.
const outboxTable = `CREATE TABLE IF NOT EXISTS %s (
  id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  tenant        text NOT NULL,
  type          text NOT NULL,
  data          text,
  data_binary   bytea,
  event_id      text,
  source        text,
  subject       text,
  content_type  text,
  partition_key text,
  extensions    text,
  traceparent   text,
  row_uid       uuid NOT NULL DEFAULT gen_random_uuid(),
  created_at    timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (
  autovacuum_vacuum_scale_factor = 0,
  autovacuum_vacuum_threshold = 1000,
  autovacuum_vacuum_cost_delay = 0,
  toast.autovacuum_vacuum_scale_factor = 0,
  toast.autovacuum_vacuum_threshold = 1000
)`

const rejectedTable = `CREATE TABLE IF NOT EXISTS %s (
  id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  reason        text NOT NULL,
  rejected_at   text NOT NULL,
  requeued      smallint NOT NULL DEFAULT 0,
  revision      integer NOT NULL DEFAULT 0,
  row_uid       text NOT NULL UNIQUE,
  sequence      text,
  tenant        text,
  type          text,
  event_id      text,
  source        text,
  subject       text,
  content_type  text,
  partition_key text,
  extensions    text,
  traceparent   text,
  created_at    text,
  data          text,
  data_binary   bytea
)`

const relayTable = `CREATE TABLE IF NOT EXISTS %s (
  id           integer PRIMARY KEY CHECK (id = 1),
  version      integer NOT NULL DEFAULT 1,
  source       text NOT NULL,
  holder       text NOT NULL DEFAULT '',
  held_until   bigint NOT NULL DEFAULT 0,
  wal_position pg_lsn
)`

const notifyFunction = `CREATE OR REPLACE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql AS $body$
BEGIN
  PERFORM pg_notify('%s', '');
  RETURN NULL;
END $body$`

const notifyTrigger = `DO $body$ BEGIN
  CREATE TRIGGER outrider_notify AFTER INSERT ON %s FOR EACH STATEMENT EXECUTE FUNCTION %s();
EXCEPTION WHEN duplicate_object THEN NULL;
END $body$`

// A publication loses its table when the table is dropped and made again.
const publish = `DO $body$ BEGIN
  CREATE PUBLICATION "%[1]s" FOR TABLE %[2]s WITH (publish = 'insert', publish_via_partition_root = true);
EXCEPTION WHEN duplicate_object THEN
  ALTER PUBLICATION "%[1]s" SET TABLE %[2]s;
END $body$`

func (d dialect) Schema(l store.Layout) (statements []string) {
	names := l.Names(`"`)
	if !l.Mapped {
		statements = append(statements, fmt.Sprintf(outboxTable, names.Outbox))
	}
	statements = append(statements,
		fmt.Sprintf(rejectedTable, names.Rejected),
		fmt.Sprintf(`CREATE INDEX IF NOT EXISTS "%s_requeued" ON %s (id) WHERE requeued = 1`, names.Base, names.Rejected),
		fmt.Sprintf(relayTable, names.Relay))
	if d.Notify {
		function := strings.TrimSuffix(names.Outbox, `"`) + `_notify"`
		statements = append(statements, fmt.Sprintf(notifyFunction, function, names.Base), fmt.Sprintf(notifyTrigger, names.Outbox, function))
	}
	if d.WAL {
		statements = append(statements, fmt.Sprintf(publish, publication(l), names.Outbox))
	}
	return statements
}

// publication is named after the table, so that it cannot be mistaken for another tool's.
func publication(l store.Layout) string {
	name := "outrider_" + strings.TrimPrefix(strings.ReplaceAll(l.Table, ".", "_"), "outrider_")
	return name[:min(len(name), 63)]
}
