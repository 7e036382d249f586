// Package process finds, signals and awaits other processes, whoever their parent is.
package process

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/concurrent"
)

// Process is a handle that never comes to mean another process, as a PID can.
type Process struct {
	PID int

	pidfd *os.File // closed once the process has ended; nil if it had before Open
	done  chan struct{}
}

// Open returns a handle on a process, which may have ended already. The handle holds a
// descriptor until the process ends.
func Open(pid int) (*Process, error) {
	p := &Process{PID: pid, done: make(chan struct{})}
	fd, err := unix.PidfdOpen(pid, unix.PIDFD_NONBLOCK)
	if errors.Is(err, unix.ESRCH) {
		close(p.done)
		return p, nil
	} else if err != nil {
		return nil, fmt.Errorf("watch process %d: %w", pid, err)
	}
	p.pidfd = os.NewFile(uintptr(fd), "pidfd")
	go p.watch()
	return p, nil
}

func (p *Process) watch() {
	defer close(p.done)
	defer p.pidfd.Close()
	raw, _ := p.pidfd.SyscallConn() // these two fail only for a closed file
	_ = raw.Read(func(fd uintptr) bool {
		for {
			ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			if !errors.Is(err, unix.EINTR) {
				return ready > 0
			}
		}
	})
}

// Done is closed once every thread of the process has ended, and so its files are closed.
func (p *Process) Done() <-chan struct{} { return p.done }

// Await reports whether the process has ended within timeout.
func (p *Process) Await(timeout time.Duration) (ended bool) {
	return concurrent.Await(p.done, timeout)
}

// Signal does nothing to a process that has ended.
func (p *Process) Signal(signal syscall.Signal) (err error) {
	if p.pidfd == nil {
		return nil
	}
	raw, _ := p.pidfd.SyscallConn() // these two fail only once the process has ended
	_ = raw.Control(func(fd uintptr) { err = unix.PidfdSendSignal(int(fd), signal, nil, 0) })
	if err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("signal process %d: %w", p.PID, err)
	}
	return nil
}
