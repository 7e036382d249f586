package xsk

import "golang.org/x/sys/unix"

// Drops is what the kernel could not pass through a group's sockets.
type Drops struct {
	// RingFull counts the frames for which the worker had left no room.
	RingFull uint64
	// FillRingEmpty counts the times that a card in zero-copy mode asked for buffers
	// in vain. The card then drops frames, and only it can count them.
	FillRingEmpty uint64
	// Failed counts the frames that were lost for another reason, such as their size.
	Failed uint64
}

// Drops may be called from any thread.
func (g *Group) Drops() (l Drops) {
	for i := range g.sockets {
		var stats unix.XDPStatistics
		if err := getOption(g.sockets[i].fd, unix.XDP_STATISTICS, &stats); err != nil {
			continue
		}
		// Copy mode counts an empty fill ring under both of these.
		noBuffer := min(stats.Rx_dropped, stats.Rx_fill_ring_empty_descs)
		l.RingFull += stats.Rx_ring_full + noBuffer
		l.Failed += stats.Rx_dropped - noBuffer + stats.Tx_invalid_descs
		if g.options.ZeroCopy {
			l.FillRingEmpty += stats.Rx_fill_ring_empty_descs
		}
	}
	return l
}

// Unbound reports, once, that the kernel has taken a socket off its queue, as it
// does when the device leaves the namespace. It may be called from any thread.
func (g *Group) Unbound() (some bool) {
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
