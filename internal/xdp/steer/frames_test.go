package steer

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

var be = binary.BigEndian

// datagram is an IP packet of either family, with only the fields that steering reads.
type datagram struct {
	src, dst netip.Addr
	proto    uint8
	payload  []byte
	options  int // in units of 4 bytes for IPv4, and of whole extension headers for IPv6
	fragment uint16
}

// Values of datagram.fragment, in the layout of IPv4.
const (
	firstFragment = 0x2000
	laterFragment = 185
)

func segment(proto uint8, src netip.Addr, srcPort uint16, dst netip.Addr, dstPort uint16) datagram {
	header := be.AppendUint16(be.AppendUint16(nil, srcPort), dstPort)
	return datagram{src: src, dst: dst, proto: proto, payload: append(header, make([]byte, 16)...)}
}

func tcp(src netip.Addr, srcPort uint16, dst netip.Addr, dstPort uint16) datagram {
	return segment(unix.IPPROTO_TCP, src, srcPort, dst, dstPort)
}

// icmpKind is an ICMP type and code in each family.
type icmpKind struct{ v4, v6 [2]byte }

var (
	unreachable  = icmpKind{[2]byte{3, 3}, [2]byte{1, 4}}
	tooBig       = icmpKind{[2]byte{3, 4}, [2]byte{2, 0}}
	timeExceeded = icmpKind{[2]byte{11, 0}, [2]byte{3, 0}}
	badParameter = icmpKind{[2]byte{12, 0}, [2]byte{4, 0}}
	redirect     = icmpKind{[2]byte{5, 0}, [2]byte{137, 0}}
	echo         = icmpKind{[2]byte{8, 0}, [2]byte{128, 0}}
)

// quotedIn is an ICMP message to d's sender, with 8 bytes of d's payload.
func (d datagram) quotedIn(kind icmpKind, from netip.Addr) datagram {
	proto, typeAndCode := uint8(unix.IPPROTO_ICMPV6), kind.v6
	if from.Is4() {
		proto, typeAndCode = unix.IPPROTO_ICMP, kind.v4
	}
	d.payload = d.payload[:8]
	return datagram{src: from, dst: d.src, proto: proto, payload: slices.Concat(typeAndCode[:], make([]byte, 6), d.bytes())}
}

func (d datagram) withOptions(n int) datagram       { d.options = n; return d }
func (d datagram) asFragment(field uint16) datagram { d.fragment = field; return d }
func (d datagram) withProto(proto uint8) datagram   { d.proto = proto; return d }

func (d datagram) bytes() []byte {
	if d.src.Is4() {
		header := []byte{0: 0x45 + byte(d.options), 9: d.proto, 11: 0}
		be.PutUint16(header[6:], d.fragment)
		return slices.Concat(header, d.src.AsSlice(), d.dst.AsSlice(), make([]byte, 4*d.options), d.payload)
	}
	next, rest := d.proto, d.payload
	if d.fragment != 0 {
		header := []byte{0: next, 7: 0}
		be.PutUint16(header[2:], d.fragment<<3|d.fragment>>13&1)
		next, rest = unix.IPPROTO_FRAGMENT, append(header, rest...)
	}
	kinds := []uint8{unix.IPPROTO_DSTOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_HOPOPTS}
	for i := range d.options {
		next, rest = kinds[i%len(kinds)], append([]byte{0: next, 1: 1, 15: 0}, rest...)
	}
	return slices.Concat([]byte{0: 0x60, 6: next, 7: 0}, d.src.AsSlice(), d.dst.AsSlice(), rest)
}

// tag is an EtherType and a tag's control field.
type tag struct{ kind, control uint16 }

func dot1Q(control uint16) tag { return tag{unix.ETH_P_8021Q, control} }

func (d datagram) frame(to [6]byte, tags ...tag) []byte {
	frame := append(to[:], 2, 0, 0, 0, 0, 0xee)
	for _, t := range tags {
		frame = be.AppendUint16(be.AppendUint16(frame, t.kind), t.control)
	}
	etherType := uint16(unix.ETH_P_IPV6)
	if d.src.Is4() {
		etherType = unix.ETH_P_IP
	}
	return append(be.AppendUint16(frame, etherType), d.bytes()...)
}
