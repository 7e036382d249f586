package doctor

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/wire/packet"
)

// maxProbeSize limits a probe's padding. A backend may acknowledge the padding, and that must
// not carry into the top 16 bits of the number, which hold prober.tag.
const maxProbeSize = 16384

// synProbe describes a TCP SYN to send. Either a SYN-ACK or a reset shows that it arrived, and
// by which path the backend replies.
type synProbe struct {
	from     netip.AddrPort // with port 0, a free local port is used
	to       netip.AddrPort
	backend  netip.Addr       // where the packet is sent, whatever its destination
	size     int              // of the IP packet, or 0 for no padding
	replyMAC net.HardwareAddr // if set, only a reply straight from this MAC counts

	tunnel      packet.Tunnel
	outerSource netip.Addr
	guePort     uint16
}

// probeSYN returns the reply, or nil if none came.
func (p *prober) probeSYN(ctx context.Context, probe synProbe) (*response, error) {
	if probe.from.Port() == 0 {
		fd, port, err := reservePort(probe.from.Addr())
		if err != nil {
			return nil, err
		}
		defer unix.Close(fd)
		probe.from = netip.AddrPortFrom(probe.from.Addr(), port)
	}
	seq := uint32(p.tag) << 16
	reply, err := p.sendAndWait(ctx, func() error {
		return p.sendSegment(probe, packet.SegmentSpec{Flags: packet.SYN, Seq: seq, Window: 0xffff})
	},
		func(r *response) bool {
			return r.from == probe.to && r.to == probe.from && (probe.replyMAC == nil || bytes.Equal(r.mac, probe.replyMAC))
		})
	if reply != nil && !reply.reset {
		probe.size = 0
		_ = p.sendSegment(probe, packet.SegmentSpec{Flags: packet.RST, Seq: seq + 1}) // if this is lost, the backend times out
	}
	return reply, err
}

// reservePort binds a free port, so that a probe cannot collide with one of the host's own
// connections.
func reservePort(addr netip.Addr) (fd int, port uint16, err error) {
	family, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{})
	if addr.Is4() {
		family, local = unix.AF_INET, &unix.SockaddrInet4{}
	}
	fd, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, 0, err
	}
	if err = unix.Bind(fd, local); err == nil {
		local, err = unix.Getsockname(fd)
	}
	if err != nil {
		return 0, 0, errors.Join(err, unix.Close(fd))
	}
	if bound, is4 := local.(*unix.SockaddrInet4); is4 {
		return fd, uint16(bound.Port), nil
	}
	return fd, uint16(local.(*unix.SockaddrInet6).Port), nil
}

func (p *prober) sendSegment(probe synProbe, tcp packet.SegmentSpec) error {
	headers := 60
	if probe.to.Addr().Is4() {
		headers = 40
	}
	// The padding never reaches the application, because the handshake is never completed.
	padding := make([]byte, max(probe.size-headers, 0))
	pkt := packet.Packet{Buf: make([]byte, 2*packet.Headroom+len(padding))}
	pkt.BuildSegment(packet.NewTuple(packet.TCP, probe.from, probe.to), &tcp, padding)
	if probe.tunnel != packet.NoTunnel {
		pkt.Encapsulate(probe.tunnel, packet.AddrFrom(probe.outerSource), packet.AddrFrom(probe.backend), probe.guePort, uint32(probe.from.Port()))
	}
	sent := p.rawIP.Send(pkt.IP(), probe.backend)
	if !sent {
		return errors.New("the kernel would not send the packet")
	}
	return nil
}
