package control

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"example.com/fwd/internal/admin"
)

// listenForChanges carries out the signals and etcd's versions. A signal that a successor has
// made too late for this process is passed on to that.
func (b *balancer) listenForChanges() (stop func()) {
	stopped := make(chan struct{})
	var passing sync.RWMutex // held for reading while a signal that may need passing on is in hand
	listen := func(signals <-chan os.Signal, number syscall.Signal, do func() error) {
		for {
			select {
			case <-stopped:
				return
			case <-signals:
			}
			passing.RLock()
			if err := do(); errors.Is(err, admin.ErrStopping) {
				b.signalSuccessor(number)
			}
			passing.RUnlock()
		}
	}
	go listen(b.options.Reload, syscall.SIGHUP, func() error { _, err := b.Reload(); return err })
	go listen(b.options.Upgrade, syscall.SIGUSR2, func() error { _, err := b.Upgrade(""); return err })
	go b.followEtcd(stopped)
	return func() {
		close(stopped)
		// Without a successor nothing needs passing on, and a reload may hang in a file.
		if b.ownership.OtherIsServing() {
			passing.Lock()
			defer passing.Unlock()
			for number, signals := range map[syscall.Signal]<-chan os.Signal{syscall.SIGHUP: b.options.Reload, syscall.SIGUSR2: b.options.Upgrade} {
				if len(signals) > 0 {
					b.signalSuccessor(number)
				}
			}
		}
	}
}

func (b *balancer) followEtcd(stopped <-chan struct{}) {
	for {
		select {
		case <-stopped:
			return
		case version := <-b.Etcd.Versions():
			if err := b.beginChange(); err == nil {
				b.Etcd.Receive(version)
				b.changing.Unlock()
			}
		}
	}
}
