package testbed

import "syscall"

// A child gets a group of its own, out of reach of Ctrl-C, and dies with its parent.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
