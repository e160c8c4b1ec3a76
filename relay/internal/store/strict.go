package store

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/outrider-webhooks/outrider/envelope"
)

// Rule is a condition that every row of a strict outbox meets. Its name is in the database's error.
type Rule struct{ Name, Condition string }

// RuleSyntax is how a database says that the tenant is a valid name. The others are formats of a
// column: its size, that it is JSON, and that it is a JSON object.
type RuleSyntax struct{ Tenant, Bytes, JSON, Object string }

// Rules returns the commonest reasons for which the relay rejects a row.
func Rules(s RuleSyntax) []Rule {
	size := func(column string) string { return "coalesce(" + fmt.Sprintf(s.Bytes, column) + ", 0)" }
	const mediaType = "lower(coalesce(nullif(content_type, ''), 'application/json'))"
	isJSON := fmt.Sprintf("(%[1]s = 'application/json' OR %[1]s LIKE 'application/json;%%' OR %[1]s LIKE '%%+json')", mediaType)
	return []Rule{
		{"tenant_is_a_valid_name", s.Tenant + " AND tenant <> '_system'"},
		{"type_is_not_empty", "type <> ''"},
		{"one_of_data_and_data_binary", size("data") + " = 0 OR " + size("data_binary") + " = 0"},
		{"data_is_at_most_1_mib", fmt.Sprintf("%s + %s <= %d", size("data"), size("data_binary"), envelope.DefaultMaxBytes)},
		{"data_is_json", fmt.Sprintf("CASE WHEN %s > 0 AND %s THEN %s ELSE 1 = 1 END", size("data"), isJSON, fmt.Sprintf(s.JSON, "data"))},
		{"extensions_is_a_json_object", fmt.Sprintf("CASE WHEN %s > 0 THEN %s ELSE 1 = 1 END", size("extensions"), fmt.Sprintf(s.Object, "extensions"))},
	}
}

// StrictSchema returns the statements that MakeStrict runs.
func (db *DB) StrictSchema() ([]string, error) {
	if db.Layout.Mapped {
		return nil, errors.New("only Outrider's own table can be made strict; add constraints to yours in its migrations")
	}
	return db.dialect.Strict(db.Layout), nil
}

// MakeStrict adds the rules that the outbox lacks.
func (db *DB) MakeStrict(ctx context.Context) error {
	statements, err := db.StrictSchema()
	for _, statement := range statements {
		// MySQL has no way to add a constraint only if it is missing.
		if _, err := db.exec(ctx, statement); err != nil && !strings.Contains(strings.ToLower(err.Error()), "duplicate check constraint") {
			return fmt.Errorf("make the outbox strict: %w", err)
		}
	}
	return err
}
