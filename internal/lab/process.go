package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

// stopTimeout is how long a process may take to exit after SIGTERM. It is long
// because fwd syncs its flows to a disk that may be busy.
const stopTimeout = time.Minute

// Process is a program running on a host.
type Process struct {
	host    *Host
	process *os.Process
	name    string
	output  *lockedBuffer
	logFile string // a daemon's output, used instead of the buffer
	done    chan struct{}
	err     error
}

// Start runs cmd on the host until it exits, the lab closes or this program
// dies. Output that cmd does not direct elsewhere is kept for Output.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{host: h, name: cmd.Path, output: &lockedBuffer{}, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = p.output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true // Ctrl-C then reaches only this program, which cleans up in order
	cmd.WaitDelay = time.Second

	started := make(chan error)
	go func() {
		// Pdeathsig watches the thread that forked, so keep that thread alive.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := h.Do(cmd.Start)
		p.process = cmd.Process
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("host %s: %w", h.Name, err)
	}
	h.lab.OnClose(p.Kill)
	return p, nil
}

// Run runs cmd on the host to its end and returns its output.
func (h *Host) Run(cmd *exec.Cmd) (string, error) {
	p, err := h.Start(cmd)
	if err != nil {
		return "", err
	}
	err = p.Wait()
	return p.Output(), err
}

// PID returns the process's identifier.
func (p *Process) PID() int { return p.process.Pid }

// Output returns what the process has printed so far.
func (p *Process) Output() string {
	if p.logFile != "" {
		text, _ := os.ReadFile(p.logFile) // fails once the lab is closed
		return string(text)
	}
	return p.output.String()
}

// Signal sends a signal to the process.
func (p *Process) Signal(signal os.Signal) error { return p.process.Signal(signal) }

// Done is closed once the process has exited.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the process and returns what exec.Cmd.Wait does.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Stop sends SIGTERM and waits. Anything but a timely exit 0 is an error.
func (p *Process) Stop() error {
	if err := p.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	if exited := concurrent.Await(p.done, stopTimeout); !exited {
		return errors.Join(fmt.Errorf("%s still ran %s after SIGTERM", p.name, stopTimeout), p.Kill())
	}
	return p.err
}

// Kill ends the process at once and waits for it.
func (p *Process) Kill() error {
	if err := p.process.Kill(); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	<-p.done
	return nil
}

type lockedBuffer struct {
	mu     sync.Mutex // guards buffer
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
