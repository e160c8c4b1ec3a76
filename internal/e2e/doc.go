// Package e2e holds the tests that drive the built binary as its users do. They are in this
// directory and those below it; package rig starts the processes.
package e2e
