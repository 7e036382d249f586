package wire

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/wire/packet"
)

// Kind is what the clients send.
type Kind uint32

// The kinds, UDP ones first. wire.c has the same list.
const (
	Datagrams   Kind = iota
	ShortFlows       // of ShortPackets each, ShortFlowsOpen at a time
	Denied           // datagrams that must not come back
	Established      // ACK segments
	SYNFlood         // SYNs that come back forwarded
	Cookies          // SYNs that come back answered
)

// KindNames are the kinds as flags name them.
var KindNames = []string{Datagrams: "udp", ShortFlows: "short", Denied: "denied", Established: "tcp", SYNFlood: "syn", Cookies: "cookies"}

// wire.c has the same numbers. The sizes are of all that follows the IP header.
const (
	ShortPackets     = 5
	ShortFlowsOpen   = 1024
	udpSize, tcpSize = 30, 28
	// TCPData is how many bytes an Established segment carries. They start at the flow's number, and it acknowledges 0.
	TCPData = 8
)

// AlwaysNew reports whether the kind has no standing flows.
func (k Kind) AlwaysNew() bool { return k == ShortFlows || k == SYNFlood || k == Cookies }

// Protocol is the kind's, as fwd's configuration names it.
func (k Kind) Protocol() string {
	if k >= Established {
		return "tcp"
	}
	return "udp"
}

// Traffic is a kind in one family, which is also that of the backends.
type Traffic struct {
	Kind Kind
	IPv6 bool
}

// FrameSize is the size of a closed loop's client frames.
func (t Traffic) FrameSize() int {
	if t.Kind >= Established {
		return offIP + t.IPSize() + tcpSize
	}
	return offIP + t.IPSize() + udpSize
}

// IPSize is the size of an IP header.
func (t Traffic) IPSize() int {
	if t.IPv6 {
		return 40
	}
	return 20
}

// Addr returns one of the network's addresses in the traffic's family.
func (t Traffic) Addr(addr netip.Addr) netip.Addr {
	if !t.IPv6 {
		return addr
	}
	return netip.AddrFrom16([16]byte(slices.Concat(ipv6Prefix[:], addr.AsSlice())))
}

// Prefix is Addr for a prefix.
func (t Traffic) Prefix(p netip.Prefix) netip.Prefix {
	addr := t.Addr(p.Addr())
	return netip.PrefixFrom(addr, addr.BitLen()-32+p.Bits())
}

// Tuple is what a flow's client sends.
func (t Traffic) Tuple(flow uint32) packet.Tuple {
	tuple := packet.Tuple{Src: packet.Addr4(clientOf(flow)), Dst: vip, SrcPort: portOf(flow), DstPort: ServicePort, Proto: packet.UDP}
	if t.IPv6 {
		tuple.Src, tuple.Dst = packet.AddrFrom(t.Addr(Client(flow))), packet.AddrFrom(t.Addr(VIP))
	}
	if t.Kind >= Established {
		tuple.Proto = packet.TCP
	}
	return tuple
}
