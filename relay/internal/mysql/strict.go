package mysql

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

func (dialect) Strict(l store.Layout) (statements []string) {
	names := l.Names("`")
	for _, rule := range store.Rules(store.RuleSyntax{
		Tenant: `CHAR_LENGTH(tenant) BETWEEN 1 AND 128 AND tenant NOT REGEXP '[^A-Za-z0-9_.:@-]'`, Bytes: "LENGTH(%s)",
		JSON: "JSON_VALID(CONVERT(%s USING utf8mb4))", Object: "JSON_VALID(%[1]s) AND JSON_TYPE(%[1]s) = 'OBJECT'",
	}) {
		// In MySQL a constraint's name is unique in its database.
		name := fmt.Sprintf("%.30s_%s", names.Base, rule.Name)
		statements = append(statements, fmt.Sprintf("ALTER TABLE %s ADD CONSTRAINT `%s` CHECK (%s)", names.Outbox, name, rule.Condition))
	}
	return statements
}
