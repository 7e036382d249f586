package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"
)

// StartDaemon is Start for a program that may start a successor and exit, as fwd
// does in an upgrade. Its output goes to a file, which the successor inherits.
func (h *Host) StartDaemon(cmd *exec.Cmd) (*Process, error) {
	// Orphans then become this program's children, so that it can wait for them.
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return nil, err
	}
	log, err := os.CreateTemp("", "fwd-lab-log-")
	if err != nil {
		return nil, err
	}
	// Unlink the file at once, so that even a killed lab leaves nothing behind.
	if err := os.Remove(log.Name()); err != nil {
		return nil, errors.Join(err, log.Close())
	}
	h.lab.OnClose(log.Close)
	cmd.Stdout, cmd.Stderr = log, log
	p, err := h.Start(cmd)
	if err != nil {
		return nil, err
	}
	p.logFile = fmt.Sprintf("/proc/self/fd/%d", log.Fd())
	// A successor inherits the process group, so this also ends one that the caller
	// never asked for with Successor.
	h.lab.OnClose(func() error { p.killGroup(); return nil })
	return p, nil
}

// killGroup kills the process group, but only if a child of this program is still
// in it. Otherwise the group's ID may have been reused.
func (p *Process) killGroup() {
	var info unix.Siginfo
	if err := unix.Waitid(unix.P_PGID, p.PID(), &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil); err == nil {
		_ = unix.Kill(-p.PID(), unix.SIGKILL)
	}
}

// Successor returns the process that a daemon started before it exited.
func (p *Process) Successor(pid int) (*Process, error) {
	process, err := os.FindProcess(pid)
	if err != nil {
		return p, err
	}
	next := &Process{host: p.host, process: process, name: p.name, logFile: p.logFile, done: make(chan struct{})}
	go func() {
		defer close(next.done)
		state, err := process.Wait()
		next.err = err
		if err == nil && !state.Success() {
			next.err = &exec.ExitError{ProcessState: state}
		}
	}()
	p.host.lab.OnClose(next.Kill)
	return next, nil
}
