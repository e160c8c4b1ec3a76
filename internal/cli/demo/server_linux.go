package demo

import (
	"os/exec"
	"syscall"
)

// endWithParent keeps a demo that is killed from leaving its server behind.
func endWithParent(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
