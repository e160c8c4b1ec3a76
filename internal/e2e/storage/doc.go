// Package storage tests the built binary on stores that are old, limited, full or damaged.
package storage
