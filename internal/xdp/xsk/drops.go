package xsk

import "golang.org/x/sys/unix"

// Drops counts the frames that the kernel dropped at a group's sockets.
type Drops struct {
	// RingFull counts the frames dropped because the RX ring was full or, in copy mode,
	// the fill ring was empty.
	RingFull uint64
	// FillRingEmpty counts the times that a zero-copy driver found the fill ring empty.
	// The NIC then drops frames, and only it can count them.
	FillRingEmpty uint64
	// Failed counts the frames that were lost for another reason, such as their size.
	Failed uint64
}

// Drops reads the sockets' XDP_STATISTICS. It may be called from any thread.
func (g *Group) Drops() (drops Drops) {
	for i := range g.sockets {
		var stats unix.XDPStatistics
		if err := getOption(g.sockets[i].fd, unix.XDP_STATISTICS, &stats); err != nil {
			continue
		}
		// Copy mode counts an empty fill ring under both of these.
		noBuffer := min(stats.Rx_dropped, stats.Rx_fill_ring_empty_descs)
		drops.RingFull += stats.Rx_ring_full + noBuffer
		drops.Failed += stats.Rx_dropped - noBuffer + stats.Tx_invalid_descs
		if g.options.ZeroCopy {
			drops.FillRingEmpty += stats.Rx_fill_ring_empty_descs
		}
	}
	return drops
}

// TakeUnbound reports whether the kernel has unbound a socket from its queue, as it
// does when the device leaves the namespace. That clears the socket's error, so each
// event is reported once. It may be called from any thread.
func (g *Group) TakeUnbound() (some bool) {
	for i := range g.sockets {
		pending, _ := unix.GetsockoptInt(g.sockets[i].fd, unix.SOL_SOCKET, unix.SO_ERROR)
		some = some || unix.Errno(pending) == unix.ENETDOWN
	}
	return some
}

// Queued counts the frames that Close would discard.
func (g *Group) Queued() (frames int) {
	for i := range g.sockets {
		frames += g.sockets[i].rx.available() + g.sockets[i].tx.pending()
	}
	return frames
}
