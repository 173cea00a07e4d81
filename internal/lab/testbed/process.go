// Package testbed starts real servers on loopback and breaks them on purpose,
// for the tests, the benchmark, the demo and adaptived chaos. It ends only the
// processes that it started.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Patience is the longest that this package waits for anything.
const Patience = 60 * time.Second

const maxOutput = 1 << 20

// A Process is a running program, with the last MiB of its output.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error

	mu     sync.Mutex
	output []byte
}

// Start runs a program, without any ADAPTIVED_ variable but those in env.
func Start(env []string, name string, args ...string) (*Process, error) {
	p := &Process{cmd: exec.Command(name, args...), done: make(chan struct{})} //nolint:noctx // Kill ends it
	p.cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ADAPTIVED_") }), env...)
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr, p.cmd.WaitDelay = p, p, childAttributes(), time.Second
	if err := p.cmd.Start(); errors.Is(err, exec.ErrNotFound) {
		return nil, fmt.Errorf("%s is not installed, or not on the PATH", name)
	} else if err != nil {
		return nil, err
	}
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	return p, nil
}

// Write takes the process's output.
func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.output = append(p.output, b...)
	p.output = p.output[max(0, len(p.output)-maxOutput):]
	return len(b), nil
}

// Output returns what the process has printed.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.output)
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// Wait returns how the process ended, or an error after Patience.
func (p *Process) Wait() error { return p.WaitFor(Patience) }

// WaitFor is Wait for a program that takes longer.
func (p *Process) WaitFor(d time.Duration) error {
	select {
	case <-p.done:
		return p.err
	case <-time.After(d):
		return errors.New("the process is still running")
	}
}

// Kill ends the process and its children at once, even if frozen.
func (p *Process) Kill() {
	select {
	case <-p.done:
	default:
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // the whole process group, which may just have ended
		<-p.done
	}
}

// await waits for ready, and kills the process if that never comes.
func (p *Process) await(ctx context.Context, ready func() bool) error {
	ended := false
	err := Until(ctx, func() bool {
		select {
		case <-p.done:
			ended = true
		default:
		}
		return ended || ready()
	})
	if err == nil && !ended {
		return nil
	}
	p.Kill()
	return errors.Join(err, fmt.Errorf("%s did not start:\n%s", p.cmd.Path, p.Output()))
}

// Until polls a condition for up to Patience.
func Until(ctx context.Context, done func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	for !done() {
		if err := Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// Listen opens a loopback port of the system's choosing.
func Listen(ctx context.Context) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
}

var givenPorts sync.Map

// FreePort returns an unused loopback port. It is below the range that the system uses for
// outgoing connections, so it stays free while its server is down.
func FreePort(ctx context.Context) (port int) {
	for range 1000 {
		port = 12000 + rand.IntN(18000)
		if _, given := givenPorts.LoadOrStore(port, true); given {
			continue
		}
		if ln, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			_ = ln.Close() // never used
			break
		}
	}
	return port
}
