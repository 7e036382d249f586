package packet

import (
	"encoding/binary"
	"math/bits"

	"example.com/fwd/checksum"
)

// The plain files are the fast path for plain packets, which are most of the traffic. They repeat
// what the rest of the package does, in fewer steps and without bounds checks. This one reads a
// packet. Checksums are summed in little-endian order, which gives the same result (RFC 1071,
// section 2).

var le = binary.LittleEndian

// Plain overlays the headers of a plain packet: unfragmented TCP or UDP, without IP options or
// extension headers. It starts with room for any tunnel's headers and an Ethernet header.
type Plain [plainTransport6 + tcpSize]byte

const (
	taggedSize      = EthernetSize + VLANTagSize
	plainIP         = taggedSize + ip6Size + udpSize + shimSize
	plainTransport4 = plainIP + ip4Size
	plainTransport6 = plainIP + ip6Size
)

// Tuple4 is an IPv4 Tuple that fits in registers. Addresses and Ports each have the source in the
// high half, and the destination in the low half.
type Tuple4 struct {
	Addresses uint64
	Ports     uint32
	Proto     uint8
}

// Reverse is the tuple of the opposite direction.
func (t Tuple4) Reverse() Tuple4 {
	return Tuple4{bits.RotateLeft64(t.Addresses, 32), bits.RotateLeft32(t.Ports, 16), t.Proto}
}

// DestinationKey packs the destination address, destination port and protocol into one number.
func (t Tuple4) DestinationKey() uint64 {
	return t.Addresses<<32 | uint64(t.Ports<<16) | uint64(t.Proto)
}

// To4 converts an IPv4 tuple.
func (t *Tuple) To4() Tuple4 {
	return Tuple4{t.Src.Lo<<32 | t.Dst.Lo&0xffffffff, t.ports(), t.Proto}
}

// SetFrom4 is the inverse of To4.
func (t *Tuple) SetFrom4(n Tuple4) {
	t.Src, t.Dst = Addr4(uint32(n.Addresses>>32)), Addr4(uint32(n.Addresses))
	t.SrcPort, t.DstPort, t.Proto = uint16(n.Ports>>16), uint16(n.Ports), n.Proto
}

// ParsePlain does the work of ParseFrame and FinishChecksum for a plain packet of up to mtu bytes,
// and returns nil for any other. Only Net, Trans and End are sure to be set: FinishPlain sets the
// rest.
func (p *Packet) ParsePlain(start, mtu int) *Plain {
	const reach = len(Plain{}) + VLANTagSize
	net, at := start+EthernetSize, start+EthernetSize-plainIP
	if at < 0 || at > cap(p.Buf)-reach {
		return nil
	}
	window := (*[reach]byte)(p.Buf[at : at+reach])
	h := (*Plain)(window[:])
	etherType := le.Uint16(h[plainIP-2:])
	if etherType == bits.ReverseBytes16(etherVLAN) {
		net, h = net+VLANTagSize, (*Plain)(window[VLANTagSize:])
		etherType = le.Uint16(h[plainIP-2:])
	}
	var (
		segment       *[tcpSize]byte
		addresses     checksum.Sum
		proto         uint8
		trans, length int
	)
	switch ip := h[plainIP:]; etherType {
	case bits.ReverseBytes16(etherIPv4):
		const shape, plainShape = 0xff3f<<48 | 0xff, 0x45 // version, header length, MF and offset
		addresses = checksum.Sum(le.Uint64(ip[ip4Src:]))
		if first := le.Uint64(ip); first&shape != plainShape || !isZero(addresses.Add(first).Add(uint64(le.Uint32(ip[ip4TTL:])))) {
			return nil
		}
		segment, proto, trans, length = (*[tcpSize]byte)(ip[ip4Size:]), ip[ip4Protocol], net+ip4Size, int(be.Uint16(ip[ip4Length:]))
	case bits.ReverseBytes16(etherIPv6):
		src, dst := le.Uint64(ip[ip6Src:]), le.Uint64(ip[ip6Dst:])
		if ip[0]>>4 != 6 || src == 0 || dst == 0 { // see Addr
			return nil
		}
		addresses = sumOf(src, le.Uint64(ip[ip6Src+8:]), dst, le.Uint64(ip[ip6Dst+8:]))
		segment, proto, trans, length = (*[tcpSize]byte)(ip[ip6Size:]), ip[ip6Next], net+ip6Size, ip6Size+int(be.Uint16(ip[ip6Length:]))
	default:
		return nil
	}
	var check uint16
	switch size := net + length - trans; {
	case net+length > p.End || length > mtu:
		return nil
	case proto == UDP && size >= udpSize && int(be.Uint16(segment[udpLength:])) == size:
		check = le.Uint16(segment[udpChecksum:])
	case proto == TCP && TCPHeader(segment[:]).size() >= tcpSize && TCPHeader(segment[:]).size() <= size:
		check = le.Uint16(segment[tcpChecksum:])
	default:
		return nil
	}
	p.Net, p.Trans, p.End = net, trans, net+length
	// The sender left the checksum to hardware if the field holds the bare pseudo-header sum.
	if isZero(addresses.Add(uint64(int(proto)+p.End-trans)<<8+uint64(^check))) && check != 0 {
		p.FinishPlain(h)
		p.setTransportChecksum()
	}
	return h
}

// isZero reports whether a sum folds to zero. The remainder compiles to one multiplication.
func isZero(s checksum.Sum) bool { return s%0xffff == 0 }

// FinishPlain sets the fields that ParsePlain, which returned h, leaves unset.
func (p *Packet) FinishPlain(h *Plain) {
	p.Class = Segment
	if h.Is4() {
		p.SetFrom4(h.Tuple4())
		return
	}
	p.Src, p.Dst, p.Proto = h.Src6(), h.Dst6(), h.Proto6()
	p.SrcPort, p.DstPort = uint16(h.Ports6()>>16), uint16(h.Ports6())
}

// Is4 reports whether the packet is IPv4.
func (h *Plain) Is4() bool { return h[plainIP] == 0x45 }

// Tuple4 is an IPv4 packet's addresses, ports and protocol.
func (h *Plain) Tuple4() Tuple4 {
	return Tuple4{be.Uint64(h[plainIP+ip4Src:]), be.Uint32(h[plainTransport4:]), h[plainIP+ip4Protocol]}
}

// An IPv6 tuple is read in parts, because the compiler keeps no struct of its size in registers.

// Src6 is an IPv6 packet's source.
func (h *Plain) Src6() Addr { return Addr16(h[plainIP+ip6Src:]) }

// Dst6 is an IPv6 packet's destination.
func (h *Plain) Dst6() Addr { return Addr16(h[plainIP+ip6Dst:]) }

// Ports6 are an IPv6 packet's ports, with the source in the high half.
func (h *Plain) Ports6() uint32 { return be.Uint32(h[plainTransport6:]) }

// Proto6 is an IPv6 packet's protocol.
func (h *Plain) Proto6() uint8 { return h[plainIP+ip6Next] }

// TTL is the IPv4 time to live or the IPv6 hop limit.
func (h *Plain) TTL() uint8 {
	if h.Is4() {
		return h[plainIP+ip4TTL]
	}
	return h[plainIP+ip6HopLimit]
}

// TCP is the fixed part of a TCP packet's header.
func (h *Plain) TCP() TCPHeader {
	segment := (*[tcpSize]byte)(h[plainTransport6:])
	if h.Is4() {
		segment = (*[tcpSize]byte)(h[plainTransport4:])
	}
	return segment[:]
}

// PlainNextSeq is the sequence number that follows a plain TCP segment without SYN or FIN.
func (p *Packet) PlainNextSeq(h TCPHeader) uint32 { return h.Seq() + uint32(p.End-p.Trans-h.size()) }
