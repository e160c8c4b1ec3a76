package dbserver

import (
	"os"
	"os/exec"
	"syscall"
)

// nobody owns the servers that root starts: PostgreSQL and PgBouncer refuse to run as root.
const nobody = 65534

// confine makes a server die with this process, and drops root.
func confine(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
}

func handOver(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, nobody, nobody)
}

func tempDir(prefix string) (string, error) {
	parent := ""
	if os.Geteuid() == 0 {
		parent = "/tmp" // root's own TMPDIR may be closed to other users
	}
	dir, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return "", err
	}
	return dir, handOver(dir)
}
