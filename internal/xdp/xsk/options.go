package xsk

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// FrameSize is the size of a UMEM frame, unless Options ask for large frames.
	FrameSize = 2048
	// FramePayload is how much of a received packet such a frame holds.
	FramePayload = FrameSize - unix.XDP_PACKET_HEADROOM
	// LargeFramePayload is the same for a large frame of 4,096 bytes. Intel's drivers
	// round the usable space down to a whole number of KiB.
	LargeFramePayload = 3072
	// MaxPacket is the most that every kernel sends as one packet, whatever its
	// CONFIG_MAX_SKB_FRAGS. The frames of a longer one would never complete.
	MaxPacket = 17 * FrameSize
)

// Options configure all sockets of a group, because sockets that share a UMEM share a
// mode. An upgrade passes them as JSON, so the field names must not change.
type Options struct {
	ZeroCopy    bool
	MultiBuffer bool // a packet may span frames; see HasMultiBuffer
	BusyPoll    bool
	LargeFrames bool `json:",omitempty"`
}

func (o Options) frameSize() int {
	if o.LargeFrames {
		return 2 * FrameSize
	}
	return FrameSize
}

func (o Options) maxPacket() int {
	if o.MultiBuffer {
		return MaxPacket
	}
	return o.frameSize()
}

func (o Options) bindFlags() uint16 {
	flags := uint16(unix.XDP_USE_NEED_WAKEUP | unix.XDP_COPY)
	if o.ZeroCopy {
		flags = unix.XDP_USE_NEED_WAKEUP | unix.XDP_ZEROCOPY
	}
	if o.MultiBuffer {
		flags |= unix.XDP_USE_SG
	}
	return flags
}

// HasMultiBuffer reports whether the kernel's sockets take packets that span
// frames, as they do from Linux 6.6.
var HasMultiBuffer = sync.OnceValue(func() bool {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true // the bind will fail too, and say why
	}
	defer unix.Close(fd)
	// The bind always fails, as no interface has index 0, but an unknown flag fails first.
	return !errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.EINVAL)
})
