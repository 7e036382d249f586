package control

import (
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// notify tells systemd, if that started us.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

func (b *balancer) notifyReady() {
	notify(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), daemon.SdNotifyReady))
	b.watchdog, _ = daemon.SdWatchdogEnabled(false) // 0 without one
}

// notifySuccessor makes sure that systemd knows the new process before this one exits.
func (b *balancer) notifySuccessor(pid int) { notify(fmt.Sprintf("MAINPID=%d", pid)) }

// notifyReloading returns the function that reports the reload's end.
func notifyReloading() (done func()) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	notify(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000))
	return func() { notify(daemon.SdNotifyReady) }
}

// feedWatchdog vouches for the control goroutine and for every worker.
func (b *balancer) feedWatchdog(now time.Time) {
	if b.watchdog > 0 && now.Sub(b.fedAt) >= min(b.watchdog/4, time.Second) && (b.httpOnly() || b.engine.Check() == nil) {
		b.fedAt = now
		notify(daemon.SdNotifyWatchdog)
	}
}
