//go:build !unix

package bench

const canSuspend = false

func (p *process) suspend(bool) {}
