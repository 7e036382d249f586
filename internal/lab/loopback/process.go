package loopback

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sys/unix"

	"example.com/fwd/control"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/sys/logqueue"
)

const (
	// runArgument, followed by a file, has the test binary act as `fwd run`.
	runArgument = "run-as-fwd"
	// Every process reads this file of Dir first, and fails if it is not empty.
	gateFile = "gate"
	// Before that, it points this link at its process ID. A link needs no room on the disk.
	newestLink = "newest"
)

// Main is a TestMain that lets the test binary act as fwd.
func Main(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != runArgument {
		os.Exit(m.Run())
	}
	if err := runAsFwd(os.Args[2]); err != nil {
		time.AfterFunc(logqueue.FlushTimeout, func() { os.Exit(1) }) // as fwd does, if the log is blocked
		fmt.Fprintln(os.Stderr, "fwd:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func runAsFwd(file string) error {
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1)
	}()
	dir := filepath.Dir(file)
	_ = os.Remove(filepath.Join(dir, newestLink)) // the first process finds none
	if err := os.Symlink(strconv.Itoa(os.Getpid()), filepath.Join(dir, newestLink)); err != nil {
		return err
	}
	if fault, _ := os.ReadFile(filepath.Join(dir, gateFile)); len(fault) > 0 {
		return errors.New(string(fault))
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	hangups, upgrades := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(upgrades, syscall.SIGUSR2)
	log := zap.New(zapcore.NewCore(zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig()), zapcore.Lock(os.Stderr), zap.InfoLevel))
	return control.Run(ctx, control.Options{File: file, Version: "test", Log: log, Reload: hangups, Upgrade: upgrades, Command: os.Args})
}

// Start runs fwd as a process, and waits until it answers. It may be called again once
// that has ended.
func (f *Fwd) Start() *Fwd {
	f.t.Helper()
	labtest.Check(f.t, f.TryStart())
	return f
}

// TryStart is Start for a start that may fail. The reason is then in Log.
func (f *Fwd) TryStart() error {
	f.t.Helper()
	if f.log == nil {
		f.openPipes()
	}
	self, err := os.Executable()
	labtest.Check(f.t, err)
	cmd := exec.Command(self, runArgument, f.File)
	cmd.Stdin, cmd.Stderr = f.lifeline, f.log.input
	if err := cmd.Start(); err != nil {
		return err
	}
	running, ended := context.WithCancelCause(context.Background())
	go func() { ended(errors.Join(errors.New("fwd has exited"), cmd.Wait())) }()
	return f.awaitAnswer(running)
}

func (f *Fwd) openPipes() {
	f.log = newLogPipe(f.t)
	lifeline, held, err := os.Pipe()
	labtest.Check(f.t, err)
	f.lifeline = lifeline
	f.t.Cleanup(func() { _, _ = held.Close(), lifeline.Close() }) // before the log waits for its writers
}

// HoldSuccessor makes the next process hang at its start, until the stall is released.
func (f *Fwd) HoldSuccessor() *Stall { return StallFile(f.t, f.WriteFile(gateFile, "")) }

// FailSuccessors makes every new process exit at its start, until mend is called.
func (f *Fwd) FailSuccessors() (mend func()) {
	f.WriteFile(gateFile, "this process was told to fail")
	return func() { f.WriteFile(gateFile, "") }
}

// Process is one process of an instance. It need not be a child of the test.
type Process struct {
	PID int
	t   testing.TB
	fd  int // a pidfd, which never comes to mean another process
}

// Process returns the process that answers on the admin socket.
func (f *Fwd) Process() Process {
	f.t.Helper()
	return FindProcess(f.t, f.MustStatus().PID)
}

// Newest returns the process that was started last, such as a successor that is being held.
func (f *Fwd) Newest() Process {
	f.t.Helper()
	text, err := os.Readlink(filepath.Join(f.Dir, newestLink))
	labtest.Check(f.t, err)
	pid, err := strconv.Atoi(text)
	labtest.Check(f.t, err)
	return FindProcess(f.t, pid)
}

// FindProcess returns a process that is running.
func FindProcess(t testing.TB, pid int) Process {
	t.Helper()
	fd, err := unix.PidfdOpen(pid, 0)
	labtest.Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	return Process{pid, t, fd}
}

// Signal sends a signal.
func (p Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	labtest.Check(p.t, unix.PidfdSendSignal(p.fd, signal, nil, 0))
}

// SetDiskFull makes every write to a file fail, or succeed again. A successor inherits that.
func (p Process) SetDiskFull(full bool) {
	p.t.Helper()
	var limit unix.Rlimit
	labtest.Check(p.t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	if full {
		limit.Cur = 0
	}
	labtest.Check(p.t, unix.Prlimit(p.PID, unix.RLIMIT_FSIZE, &limit, nil))
}

// Running reports whether the process has yet to exit.
func (p Process) Running() bool {
	ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}, 0)
	return ready <= 0
}

// AwaitExit waits until the process has exited.
func (p Process) AwaitExit() {
	p.t.Helper()
	Eventually(p.t, func() error {
		if p.Running() {
			return fmt.Errorf("process %d is still running", p.PID)
		}
		return nil
	})
}
