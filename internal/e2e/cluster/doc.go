// Package cluster tests the parts as separate processes on a three-node JetStream cluster, with a
// leaf node, and under the permissions that `outrider permissions` writes.
package cluster
