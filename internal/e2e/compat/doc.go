// Package compat holds later releases to what earlier ones promised and stored.
//
// The lists in testdata name each route, field, flag, header, outbox column and exported Go name.
// This adds the new ones, and never removes any:
//
//	go test ./internal/e2e/compat -run TestNothingPromisedIsGone -update
//
// Each archive in testdata is the state of one release. This writes the current one's; those of
// published releases are never written again:
//
//	go test ./internal/e2e/compat -run TestStoredStateOpensAndDelivers -record v0.1.0
package compat
