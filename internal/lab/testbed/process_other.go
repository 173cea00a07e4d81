//go:build !linux

package testbed

import "syscall"

// A child gets a group of its own, out of reach of Ctrl-C.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
