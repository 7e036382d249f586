// Package systemd keeps the service manager informed, if one started the process.
package control

import (
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

func notifySystemd(state string) { _, _ = daemon.SdNotify(false, state) }

// notifyReady reports the end of the start.
func notifyReady() { notifySystemd(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), daemon.SdNotifyReady)) }

// notifyReloading returns the function that reports the reload's end.
func notifyReloading() (done func()) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	notifySystemd(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000))
	return func() { notifySystemd(daemon.SdNotifyReady) }
}

// notifyMainPID makes sure that systemd knows the new process before this one exits.
func notifyMainPID(pid int) { notifySystemd(fmt.Sprintf("MAINPID=%d", pid)) }

// notifyStopping reports the beginning of the stop.
func notifyStopping() { notifySystemd(daemon.SdNotifyStopping) }

// watchdog has the process restarted unless it is fed.
type watchdog struct {
	timeout time.Duration // 0: there is none
	fedAt   time.Time
}

// newWatchdog returns one that needs no feeding if the unit has none.
func newWatchdog() *watchdog {
	patience, _ := daemon.SdWatchdogEnabled(false)
	return &watchdog{timeout: patience}
}

// feed vouches for its caller and for whatever check looks at, when that is due.
func (w *watchdog) feed(now time.Time, check func() error) {
	if w.timeout > 0 && now.Sub(w.fedAt) >= min(w.timeout/4, time.Second) && check() == nil {
		w.fedAt = now
		notifySystemd(daemon.SdNotifyWatchdog)
	}
}
