// Package delivery tests, on the built binary, what docs/delivery.md promises a subscriber.
package delivery
