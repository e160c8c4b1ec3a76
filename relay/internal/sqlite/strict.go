package sqlite

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// SQLite cannot add a constraint to a table that exists.
const checkTrigger = `CREATE TRIGGER IF NOT EXISTS "%[1]s_%[3]s" AFTER INSERT ON %[2]s BEGIN
  SELECT RAISE(ABORT, 'the row violates %[3]s') FROM %[2]s WHERE id = NEW.id AND NOT (%[4]s);
END`

func (dialect) Strict(l store.Layout) (statements []string) {
	names := l.Names(`"`)
	for _, rule := range store.Rules(store.RuleSyntax{
		Tenant: `length(tenant) BETWEEN 1 AND 128 AND tenant NOT GLOB '*[^A-Za-z0-9_.:@-]*'`, Bytes: "length(CAST(%s AS BLOB))",
		JSON: "json_valid(CAST(%s AS TEXT))", Object: "json_valid(%[1]s) AND json_type(%[1]s) = 'object'",
	}) {
		statements = append(statements, fmt.Sprintf(checkTrigger, names.Base, names.Outbox, rule.Name, rule.Condition))
	}
	return statements
}
