package rig

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/xdp/xsk"
)

// These constants and the loop in swapMACs mirror the worker of package dataplane.
// Any change that makes fwd's I/O faster must be made here too, or the baseline is
// unfair.
const (
	spinTime  = 50 * time.Microsecond
	sleepTime = 100 * time.Millisecond
)

// NewBareLoop builds the rig of a worker that has fwd's sockets and no pipeline.
func NewBareLoop(setup Setup) (*Rig, error) {
	return build(BareLoop, setup, wire.Swap, func(r *Rig) error {
		if err := r.attach(r.balancer, r.programs.Redirect); err != nil {
			return err
		}
		sockets, err := r.openSockets(r.balancer)
		if err != nil {
			return err
		}
		bell, err := xsk.NewWaker()
		if err != nil {
			return err
		}
		var stop atomic.Bool
		done := make(chan error, 1)
		go func() { done <- OnCPU(r.CPUs.Measured, func() error { swapMACs(sockets, bell, &stop); return nil }) }()
		r.lab.OnClose(func() error {
			stop.Store(true)
			defer bell.Close()
			bell.Wake()
			return <-done
		})
		return errors.Join(r.programs.SetSocket(sockets.FD(0)), r.programs.SetOrder(r.Order(r.Flows)))
	})
}

func (r *Rig) openSockets(host *lab.Host) (sockets *xsk.Group, err error) {
	err = host.WithLink(device, func(l netlink.Link) (err error) {
		sockets, err = xsk.Open([]xsk.Queue{{Ifindex: l.Attrs().Index}}, xsk.Options{}, 0)
		return err
	})
	if err == nil {
		r.lab.OnClose(func() error { sockets.Close(); return nil })
	}
	return sockets, err
}

func swapMACs(sockets *xsk.Group, bell xsk.Waker, stop *atomic.Bool) {
	var batch [xsk.BatchSize]xsk.Desc
	var lastFrame time.Duration
	for epoch := time.Now(); !stop.Load(); {
		now := time.Since(epoch)
		for _, d := range sockets.Receive(0, &batch) {
			frame, start := sockets.Buffer(d)
			to, from := (*[6]byte)(frame[start:]), (*[6]byte)(frame[start+6:])
			*to, *from = *from, *to
			sockets.Send(0, d, start, start+int(d.Len))
			lastFrame = now
		}
		sockets.Flush()
		if now-lastFrame > spinTime {
			sockets.Wait(bell, sleepTime)
		}
	}
}
