//go:build !linux

package dbserver

import (
	"os"
	"os/exec"
)

// Outside Linux a server runs as the caller, who must not be root.

func confine(*exec.Cmd) {}

func handOver(string) error { return nil }

func tempDir(prefix string) (string, error) { return os.MkdirTemp("", prefix) }
