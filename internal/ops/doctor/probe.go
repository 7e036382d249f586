package doctor

import (
	"context"
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/wire/packet"
)

// maxProbeSize limits a probe's padding. A backend may acknowledge the padding, and that must
// not carry into the top 16 bits of the number, which hold prober.tag.
const maxProbeSize = 16384

// probe describes a client's first packet: a SYN or a datagram.
type probe struct {
	from, to netip.AddrPort
	udp      bool
	payload  []byte     // of a SYN, it never reaches the application
	via      netip.Addr // the packet is routed as if to this address, whatever its destination

	tunnel      packet.Tunnel
	outerSource netip.Addr
	guePort     uint16
}

// takePort gives a probe a source port that no other has, until release.
func (p *prober) takePort(q *probe, addr netip.Addr) (release func()) {
	port := <-p.freePorts
	q.from = netip.AddrPortFrom(addr, port)
	return func() { p.freePorts <- port }
}

// isRequest matches a packet in the probe's direction that arrives at this host.
func (q probe) isRequest(r *response) bool {
	return r.from == q.from && r.to == q.to && r.udp == q.udp && !r.outgoing
}

// isReply matches a reply that arrives at this host.
func (q probe) isReply(r *response) bool {
	return r.from == q.to && r.to == q.from && r.udp == q.udp && !r.outgoing
}

// isRefusalOfReply matches what a client says to a reply that it has not asked for.
func (q probe) isRefusalOfReply(r *response) bool { return q.isRequest(r) && r.refused }

// ask repeats a probe until a response matches, and returns that, or nil if none came.
func (p *prober) ask(ctx context.Context, q probe, match func(*response) bool) (*response, error) {
	defer p.reset(q)
	return p.sendAndWait(ctx, func() error { return p.sendRequest(q) }, match)
}

// askFrom is ask for the reply, from a spare port of an address.
func (p *prober) askFrom(ctx context.Context, addr netip.Addr, q probe) (*response, error) {
	defer p.takePort(&q, addr)()
	return p.ask(ctx, q, q.isReply)
}

// askFromHost is askFrom for a SYN from this host's own address, with a port like any client's.
func (p *prober) askFromHost(ctx context.Context, addr netip.Addr, q probe) (*response, error) {
	fd, port, err := reservePort(addr)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	q.from = netip.AddrPortFrom(addr, port)
	return p.ask(ctx, q, q.isReply)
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

func (p *prober) sequence() uint32 { return uint32(p.tag) << 16 }

func (p *prober) sendRequest(q probe) error {
	return p.send(q, packet.SegmentSpec{Flags: packet.SYN, Seq: p.sequence(), Window: 0xffff})
}

// sendReply sends what a server would answer to the probe.
func (p *prober) sendReply(q probe) error {
	q.from, q.to = q.to, q.from
	return p.send(q, packet.SegmentSpec{Flags: packet.SYN | packet.ACK, Seq: p.sequence(), Ack: p.sequence() + 1, Window: 0xffff})
}

// reset ends the handshake that a probe may have begun. If it is lost, the backend times out.
func (p *prober) reset(q probe) {
	if !q.udp {
		q.payload = nil
		_ = p.send(q, packet.SegmentSpec{Flags: packet.RST, Seq: p.sequence() + 1})
	}
}

func (p *prober) send(q probe, tcp packet.SegmentSpec) error {
	pkt := packet.Packet{Buf: make([]byte, 2*packet.Headroom+len(q.payload))}
	if q.udp {
		pkt.BuildUDP(packet.NewTuple(packet.UDP, q.from, q.to), q.payload)
	} else {
		pkt.BuildSegment(packet.NewTuple(packet.TCP, q.from, q.to), &tcp, q.payload)
	}
	if q.tunnel != packet.NoTunnel {
		pkt.Encapsulate(q.tunnel, packet.AddrFrom(q.outerSource), packet.AddrFrom(q.via), q.guePort, uint32(q.from.Port()))
	}
	sent := p.rawIP.Send(pkt.IP(), q.via)
	if !sent {
		return errors.New("the kernel would not send the packet")
	}
	return nil
}
