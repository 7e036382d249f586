// Package systemd keeps the service manager informed, if one started the process.
package systemd

import (
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// Ready reports the end of the start.
func Ready() { notify(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), daemon.SdNotifyReady)) }

// Reloading returns the function that reports the reload's end.
func Reloading() (done func()) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	notify(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000))
	return func() { notify(daemon.SdNotifyReady) }
}

// SucceededBy makes sure that systemd knows the new process before this one exits.
func SucceededBy(pid int) { notify(fmt.Sprintf("MAINPID=%d", pid)) }

// Stopping reports the beginning of the stop.
func Stopping() { notify(daemon.SdNotifyStopping) }

// Watchdog has the process restarted unless it is fed.
type Watchdog struct {
	patience time.Duration // 0: there is none
	fedAt    time.Time
}

// NewWatchdog returns one that needs no feeding if the unit has none.
func NewWatchdog() *Watchdog {
	patience, _ := daemon.SdWatchdogEnabled(false)
	return &Watchdog{patience: patience}
}

// Feed vouches for its caller and for whatever check looks at, when that is due.
func (w *Watchdog) Feed(now time.Time, check func() error) {
	if w.patience > 0 && now.Sub(w.fedAt) >= min(w.patience/4, time.Second) && check() == nil {
		w.fedAt = now
		notify(daemon.SdNotifyWatchdog)
	}
}
