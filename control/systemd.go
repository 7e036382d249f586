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

// NotifyReady reports the end of the start.
func NotifyReady() { notifySystemd(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), daemon.SdNotifyReady)) }

// NotifyReloading returns the function that reports the reload's end.
func NotifyReloading() (done func()) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	notifySystemd(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000))
	return func() { notifySystemd(daemon.SdNotifyReady) }
}

// NotifyMainPID makes sure that systemd knows the new process before this one exits.
func NotifyMainPID(pid int) { notifySystemd(fmt.Sprintf("MAINPID=%d", pid)) }

// NotifyStopping reports the beginning of the stop.
func NotifyStopping() { notifySystemd(daemon.SdNotifyStopping) }

// Watchdog has the process restarted unless it is fed.
type Watchdog struct {
	timeout time.Duration // 0: there is none
	fedAt   time.Time
}

// NewWatchdog returns one that needs no feeding if the unit has none.
func NewWatchdog() *Watchdog {
	patience, _ := daemon.SdWatchdogEnabled(false)
	return &Watchdog{timeout: patience}
}

// Feed vouches for its caller and for whatever check looks at, when that is due.
func (w *Watchdog) Feed(now time.Time, check func() error) {
	if w.timeout > 0 && now.Sub(w.fedAt) >= min(w.timeout/4, time.Second) && check() == nil {
		w.fedAt = now
		notifySystemd(daemon.SdNotifyWatchdog)
	}
}
