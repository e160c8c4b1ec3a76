package postgres

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// NOT VALID leaves the rows that are there to the relay.
const addCheck = `DO $body$ BEGIN
  ALTER TABLE %s ADD CONSTRAINT %s CHECK (%s) NOT VALID;
EXCEPTION WHEN duplicate_object THEN NULL;
END $body$`

func (dialect) Strict(l store.Layout) (statements []string) {
	for _, rule := range store.Rules(store.RuleSyntax{
		Tenant: `tenant ~ '^[A-Za-z0-9_.:@-]{1,128}$'`, Bytes: "octet_length(%s)",
		JSON: "%s::json IS NOT NULL", Object: "json_typeof(%s::json) = 'object'",
	}) {
		statements = append(statements, fmt.Sprintf(addCheck, l.Names(`"`).Outbox, rule.Name, rule.Condition))
	}
	return statements
}
