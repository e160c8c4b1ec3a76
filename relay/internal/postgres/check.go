package postgres

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// payloadTypes are those whose text or bytes are what the service stored. OID stands for a large object.
var payloadTypes = []string{"", "TEXT", "VARCHAR", "BPCHAR", "JSON", "JSONB", "XML", "BYTEA", "OID"}

// Check looks for what would make the relay send wrong data, miss rows, or send them for ever.
func (db *DB) Check(ctx context.Context, table *store.Table) error {
	if err := db.checkTypes(ctx, table); err != nil {
		return err
	}
	for _, name := range []string{db.Names.Outbox, db.Names.Rejected, db.Names.Relay} {
		if err := db.checkRowSecurity(ctx, name); err != nil {
			return err
		}
	}
	return db.checkRulesAndTriggers(ctx)
}

func (db *DB) checkTypes(ctx context.Context, table *store.Table) error {
	for i, kind := range table.Types.All() {
		field := store.FieldNames[i]
		payload := field == "data" || field == "data_binary"
		fits := !payload && (*kind != "OID" || field == "id") || payload && slices.Contains(payloadTypes, *kind)
		// The driver gives the number of a type that it does not know, such as an extension's citext.
		if number, err := strconv.Atoi(*kind); err == nil && !fits {
			if err := db.get(ctx, "SELECT typcategory = 'S' FROM pg_type WHERE oid = $1", number)(&fits); err != nil {
				return fmt.Errorf("look up a column's type: %w", err)
			}
		}
		if !fits {
			return table.WrongType(i)
		}
	}
	return nil
}

// unrestricted is true if, for each command in $2, a policy gives this user every row of the table $1 and none takes any away.
const unrestricted = `WITH own AS (
		SELECT polcmd::text AS command, polpermissive AS permissive,
			coalesce(pg_get_expr(polqual, polrelid), 'true') = 'true' AND coalesce(pg_get_expr(polwithcheck, polrelid), 'true') = 'true' AS total
		FROM pg_policy WHERE polrelid = $1::regclass
			AND EXISTS (SELECT FROM unnest(polroles) r WHERE CASE WHEN r = 0 THEN true ELSE pg_has_role(r, 'USAGE') END))
	SELECT NOT row_security_active($1::regclass) OR bool_and(
		EXISTS (SELECT FROM own WHERE command IN (c, '*') AND permissive AND total)
		AND NOT EXISTS (SELECT FROM own WHERE command IN (c, '*') AND NOT permissive AND NOT total))
	FROM unnest($2::text[]) c`

// checkRowSecurity refuses a table in which policies can hide rows. A query then finds nothing, and gives no error.
func (db *DB) checkRowSecurity(ctx context.Context, table string) error {
	commands := []string{"r", "d"} // SELECT and DELETE
	if table == db.Names.Relay {
		commands = []string{"r", "w"} // SELECT and UPDATE
	}
	var sees bool
	if err := db.get(ctx, unrestricted, table, commands)(&sees); err != nil {
		return fmt.Errorf("look for row security: %w", err)
	}
	if sees {
		return nil
	}
	return store.WithHint(fmt.Errorf("row security on %s can hide rows from the relay's user, so the table could look empty when it is not", table),
		fmt.Sprintf("as the owner, run CREATE POLICY outrider ON %s TO that user USING (true), or give the user BYPASSRLS", table))
}

// A trigger's function cannot be judged in general. These are the ones that plainly never let a row go.
// The type's bits are ROW, BEFORE and DELETE.
const interfering = `SELECT coalesce(min(what), '') FROM (
	SELECT 'the rule ' || r.rulename || CASE r.ev_type WHEN '4' THEN ' keeps rows from being deleted' ELSE ' keeps inserted rows out of the table' END AS what
	FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class
	WHERE c.oid = $1::regclass AND c.relkind IN ('r', 'p') AND r.is_instead AND r.ev_enabled IN ('O', 'A')
		AND (r.ev_type = '4' OR r.ev_type = '3' AND NOT c.relhassubclass)
	UNION ALL
	SELECT 'the trigger ' || t.tgname || ' keeps rows from being deleted'
	FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
	WHERE t.tgrelid = $1::regclass AND t.tgtype & 11 = 11 AND t.tgenabled IN ('O', 'A')
		AND p.prosrc ~* 'return\s+(null|new)\s*;' AND p.prosrc !~* 'return[^;]*old'
) found`

func (db *DB) checkRulesAndTriggers(ctx context.Context) error {
	var what string
	if err := db.get(ctx, interfering, db.Names.Outbox)(&what); err != nil {
		return fmt.Errorf("look for rules and triggers: %w", err)
	}
	if what == "" {
		return nil
	}
	return store.WithHint(fmt.Errorf("on %s, %s", db.Layout.Table, what), "the relay must see each row and delete it, so drop that, or use a table without it")
}
