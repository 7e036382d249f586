package control

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/concurrent"
)

// flushTimeout is how long a process that is about to exit waits for systemd to take its notices.
const flushTimeout = 5 * time.Second

// supervisor tells systemd how the service is, if systemd started it. Only close waits: the
// notices are sent in the background, in order.
type supervisor struct {
	present         bool
	watchdogTimeout time.Duration // 0 if the unit has no watchdog
	fedAt           time.Time     // belongs to the loop

	notices concurrent.Sequence

	mu       sync.Mutex     // guards the fields below
	retired  bool           // a successor speaks for the service
	sentinel io.WriteCloser // the sentinel's input, if there is one
}

func newSupervisor() *supervisor {
	timeout, _ := daemon.SdWatchdogEnabled(false)
	return &supervisor{present: os.Getenv("NOTIFY_SOCKET") != "", watchdogTimeout: timeout}
}

func (s *supervisor) notify(state string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notifyLocked(state)
}

func (s *supervisor) notifyLocked(state string) {
	if s.present && !s.retired {
		s.notices.Go(func() { _, _ = daemon.SdNotify(false, state) })
	}
}

func (s *supervisor) ready() {
	s.notify(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), daemon.SdNotifyReady))
}

// reloading reports that a reload has begun. Call done when it has ended.
func (s *supervisor) reloading() (done func()) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	s.notify(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000))
	return func() { s.notify(daemon.SdNotifyReady) }
}

func (s *supervisor) stopping() { s.notify(daemon.SdNotifyStopping) }

// handOver names the successor as the main process. It is this process's last notice, since
// systemd would take any other for the successor's.
func (s *supervisor) handOver(pid int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notifyLocked(fmt.Sprintf("MAINPID=%d", pid))
	s.retired = true
	s.dismissSentinelLocked()
}

// feedWatchdog keeps systemd from restarting the service, if that is due.
func (s *supervisor) feedWatchdog(now time.Time) {
	due := s.watchdogTimeout > 0 && now.Sub(s.fedAt) >= min(s.watchdogTimeout/4, time.Second)
	if due && concurrent.Poll(s.notices.Done()) { // while systemd is not reading, more would only pile up
		s.fedAt = now
		s.notify(daemon.SdNotifyWatchdog)
	}
}

// postSentinel sees to it that systemd learns of a successor's crash. It does so by itself
// only for a child of its own, and the first release starts its successor as its own child.
// The sentinel is a shell, which sets off the watchdog if its input ends without a line.
func (s *supervisor) postSentinel() error {
	if parent := os.Getppid(); !s.present || parent == 1 || strconv.Itoa(parent) == os.Getenv("MANAGERPID") {
		return nil
	}
	shell := exec.Command("/bin/sh", "-c", "read -r _ || exec systemd-notify WATCHDOG=trigger")
	input, err := shell.StdinPipe()
	if err == nil {
		err = shell.Start()
	}
	if err != nil {
		return err
	}
	go func() { _ = shell.Wait() }()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sentinel = input
	return nil
}

func (s *supervisor) dismissSentinelLocked() {
	if s.sentinel != nil {
		_, _ = io.WriteString(s.sentinel, "\n") // it fails if the sentinel has gone
		_ = s.sentinel.Close()
		s.sentinel = nil
	}
}

// close waits for the notices to be sent. After a failure it leaves the sentinel to report that.
func (s *supervisor) close(failed bool) {
	concurrent.Await(s.notices.Done(), flushTimeout)
	if !failed {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.dismissSentinelLocked()
	}
}
