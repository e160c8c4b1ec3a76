// Package format tests, on the built binary, what lets a team keep the requests of its own sender:
// plain bodies, other signatures and header names, defaults, plain events, uids and idempotency keys.
package format
