//go:build unix

package bench

import "syscall"

const canSuspend = true

// suspend stops the process, or lets it go on.
func (p *process) suspend(stop bool) {
	signal := syscall.SIGCONT
	if stop {
		signal = syscall.SIGSTOP
	}
	_ = p.cmd.Process.Signal(signal) // a process that has ended fails the run by its missing events
}
