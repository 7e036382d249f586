package nic

import (
	"errors"
	"fmt"
	"sync"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/sys/concurrent"
)

// kernel has the netlink and ethtool sockets by which devices are read and changed.
type kernel struct {
	*rtnl.Conn
	ethtool               *ethtool.Ethtool
	netdev, featureEvents *netdev // nil before Linux 6.3
}

// openKernel subscribes to notifications before anything is read, so that no change is
// missed.
func openKernel() (k *kernel, err error) {
	k = &kernel{}
	k.ethtool, err = ethtool.NewEthtool()
	if err != nil {
		return nil, fmt.Errorf("open a socket for ethtool: %w", err)
	}
	k.Conn, err = rtnl.Dial(rtnl.SmallestBuffer, unix.RTNLGRP_LINK)
	if err != nil {
		k.ethtool.Close()
		return nil, err
	}
	k.netdev, _ = dialNetdev()
	k.featureEvents, _ = subscribeNetdev() // without it, polling finds the changes
	return k, nil
}

// subscribe returns a channel that receives when a link, or what XDP can do on
// it, has changed. The goroutines that feed it end at unsubscribe.
func (k *kernel) subscribe(running *sync.WaitGroup) <-chan struct{} {
	changes := make(chan struct{}, 1)
	listen := func(receive func() error) {
		var err error
		for err == nil || errors.Is(err, rtnl.ErrOverrun) || errors.Is(err, unix.ENOBUFS) {
			concurrent.Notify(changes)
			err = receive()
		}
	}
	running.Go(func() { listen(func() error { _, err := k.Receive(); return err }) })
	if k.featureEvents != nil {
		running.Go(func() { listen(func() error { _, _, err := k.featureEvents.Receive(); return err }) })
	}
	return changes
}

func (k *kernel) unsubscribe() {
	k.Unsubscribe()
	k.featureEvents.close()
}

func (k *kernel) close() {
	k.unsubscribe()
	k.Close() // the rtnetlink sockets
	k.netdev.close()
	k.ethtool.Close()
}

// offloads returns a device's ethtool features by the kernel's names, or nil if the
// driver does not report them.
func (k *kernel) offloads(name string) map[string]ethtool.FeatureState {
	offloads, _ := k.ethtool.FeaturesWithState(name)
	return offloads
}

// setOffload turns an ethtool feature on or off, and reports whether that changed it.
func (k *kernel) setOffload(name, offload string, on bool) (changed bool, err error) {
	if k.offloads(name)[offload].Active == on {
		return false, nil
	}
	if err := k.ethtool.Change(name, map[string]bool{offload: on}); err != nil {
		return false, err
	}
	// The kernel ignores a request that the driver cannot meet.
	if k.offloads(name)[offload].Active != on {
		return false, fmt.Errorf("%s is fixed", offload)
	}
	return true, nil
}
