package xsk

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// FrameSize is the size of a packet buffer, unless Options ask for large ones.
	FrameSize = 2048
	// FramePayload is how much of a received packet such a buffer holds.
	FramePayload = FrameSize - unix.XDP_PACKET_HEADROOM
	// LargeFramePayload is the same for a large buffer of 4,096 bytes. Intel's
	// cards round the room that they are given down to whole KiB.
	LargeFramePayload = 3072
	// MaxPacket is the most that every kernel sends as one packet, whatever its
	// CONFIG_MAX_SKB_FRAGS. The frames of a longer one would never complete.
	MaxPacket = 17 * FrameSize
)

// Options say how a group's sockets work. Sockets that share buffers share a
// mode. An upgrade hands them over as JSON.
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
	// The kernel checks the flags before it finds that no interface has index 0.
	return !errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.EINVAL)
})
