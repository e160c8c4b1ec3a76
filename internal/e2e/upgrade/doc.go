// Package upgrade tests the change from stored format 1 to format 2.
//
// The tests without a build tag lay format 1's queues out themselves. Those with the tag "upgrade"
// run the real earlier binary, which `make upgrade` builds from the git history.
package upgrade
