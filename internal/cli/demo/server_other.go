//go:build !linux

package demo

import "os/exec"

// endWithParent does nothing where the system cannot tie a child's life to its parent's.
func endWithParent(*exec.Cmd) {}
