package control

import (
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// notifySystemd does nothing unless systemd started the process.
func notifySystemd(state string) { _, _ = daemon.SdNotify(false, state) }

func notifyReady() { notifySystemd(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), daemon.SdNotifyReady)) }

// notifyReloading reports that a reload has begun. Call done when it has ended.
func notifyReloading() (done func()) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	notifySystemd(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000))
	return func() { notifySystemd(daemon.SdNotifyReady) }
}

// notifyMainPID tells systemd of the successor, which it must know before this process
// exits.
func notifyMainPID(pid int) { notifySystemd(fmt.Sprintf("MAINPID=%d", pid)) }

func notifyStopping() { notifySystemd(daemon.SdNotifyStopping) }

// watchdog is systemd's watchdog, which restarts the process unless it is fed.
type watchdog struct {
	timeout time.Duration // 0 if the unit has no watchdog
	fedAt   time.Time
}

func newWatchdog() *watchdog {
	timeout, _ := daemon.SdWatchdogEnabled(false)
	return &watchdog{timeout: timeout}
}

// feed feeds the watchdog if that is due and check passes.
func (w *watchdog) feed(now time.Time, check func() error) {
	if w.timeout <= 0 || now.Sub(w.fedAt) < min(w.timeout/4, time.Second) {
		return
	}
	if err := check(); err == nil {
		w.fedAt = now
		notifySystemd(daemon.SdNotifyWatchdog)
	}
}
