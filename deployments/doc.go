// Package deployments holds the files that deploy Outrider, and the tests that load each of them.
// docs/cluster.md describes them.
package deployments
