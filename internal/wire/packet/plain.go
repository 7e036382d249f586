package packet

import (
	"encoding/binary"
	"math/bits"

	"example.com/fwd/checksum"
)

// This file is the fast path for plain packets, which are most of the traffic. It repeats what
// the rest of the package does, in fewer steps and without bounds checks. Checksums are summed in
// little-endian order, which gives the same result (RFC 1071, section 2).

var le = binary.LittleEndian

// Plain overlays the headers of a plain packet: unfragmented TCP or UDP over IPv4 without options.
// It starts with room for a tunnel header and an Ethernet header.
type Plain [plainTransport + tcpSize]byte

const (
	taggedSize     = EthernetSize + VLANTagSize
	plainIP        = taggedSize + ip4Size
	plainTransport = plainIP + ip4Size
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
// and returns nil for any other. Only Net and End are sure to be set: FinishPlain sets the rest.
func (p *Packet) ParsePlain(start, mtu int) *Plain {
	const reach = len(Plain{}) + VLANTagSize
	net, at := start+EthernetSize, start+EthernetSize-plainIP
	if at < 0 || at > cap(p.Buf)-reach {
		return nil
	}
	window := (*[reach]byte)(p.Buf[at : at+reach])
	h := (*Plain)(window[:])
	if etherType := be.Uint16(h[plainIP-2:]); etherType != etherIPv4 {
		net, h = net+VLANTagSize, (*Plain)(window[VLANTagSize:])
		if etherType != etherVLAN || be.Uint16(h[plainIP-2:]) != etherIPv4 {
			return nil
		}
	}
	const shape, plainShape = 0xff3f<<48 | 0xff, 0x45 // version, header length, MF and offset
	first, middle, addresses := le.Uint64(h[plainIP:]), le.Uint32(h[plainIP+ip4TTL:]), le.Uint64(h[plainIP+ip4Src:])
	size, proto := h.Len()-ip4Size, h[plainIP+ip4Protocol]
	if first&shape != plainShape || net+h.Len() > p.End || h.Len() > mtu ||
		!isZero(checksum.Sum(addresses).Add(first).Add(uint64(middle))) {
		return nil
	}
	var check uint16
	switch offset := int(h[plainTransport+tcpOffset]>>4) * 4; {
	case proto == UDP && size >= udpSize && int(be.Uint16(h[plainTransport+udpLength:])) == size:
		check = le.Uint16(h[plainTransport+udpChecksum:])
	case proto == TCP && offset >= tcpSize && offset <= size:
		check = le.Uint16(h[plainTransport+tcpChecksum:])
	default:
		return nil
	}
	p.Net, p.End = net, net+h.Len()
	// The sender left the checksum to hardware if the field holds the bare pseudo-header sum.
	if isZero(checksum.Sum(addresses).Add(uint64(int(proto)+size)<<8+uint64(^check))) && check != 0 {
		p.FinishPlain(h)
		p.setTransportChecksum()
	}
	return h
}

// isZero reports whether a sum folds to zero. The remainder compiles to one multiplication.
func isZero(s checksum.Sum) bool { return s%0xffff == 0 }

// FinishPlain sets the fields that ParsePlain, which returned h, leaves unset.
func (p *Packet) FinishPlain(h *Plain) {
	p.SetFrom4(h.Tuple())
	p.Trans, p.Class = p.Net+ip4Size, Segment
}

// Tuple is the packet's addresses, ports and protocol.
func (h *Plain) Tuple() Tuple4 {
	return Tuple4{be.Uint64(h[plainIP+ip4Src:]), be.Uint32(h[plainTransport:]), h[plainIP+ip4Protocol]}
}

// Len is the size of the IP packet.
func (h *Plain) Len() int { return int(be.Uint16(h[plainIP+ip4Length:])) }

// TTL is the packet's time to live.
func (h *Plain) TTL() uint8 { return h[plainIP+ip4TTL] }

// Flags are those of a TCP packet.
func (h *Plain) Flags() uint8 { return h[plainTransport+tcpFlags] }

// TCP is the fixed part of a TCP packet's header.
func (h *Plain) TCP() TCPHeader { return h[plainTransport:] }

// NextSeq is the sequence number that follows a TCP segment without SYN or FIN.
func (h *Plain) NextSeq() uint32 { return h.TCP().Seq() + uint32(h.Len()-ip4Size-h.TCP().size()) }

// ttlDecrement is what a little-endian header sum changes by when the TTL drops by one.
const ttlDecrement = 0xfffe

// Translate does the work of Packet's DecrementTTL and Translate.
func (h *Plain) Translate(to Tuple4) {
	ip, segment := h[plainIP:], h[plainTransport:]
	addresses, ports := bits.ReverseBytes64(to.Addresses), bits.ReverseBytes32(to.Ports)
	changes := checksum.Sum(^le.Uint64(ip[ip4Src:])).Add(addresses)
	ip[ip4TTL]--
	le.PutUint16(ip[ip4Checksum:], ^changes.Add(uint64(^le.Uint16(ip[ip4Checksum:]))+ttlDecrement).Fold())
	replaced := uint64(^le.Uint32(segment)) + uint64(ports)
	le.PutUint64(ip[ip4Src:], addresses)
	le.PutUint32(segment, ports)
	if to.Proto == TCP {
		le.PutUint16(segment[tcpChecksum:], ^changes.Add(replaced+uint64(^le.Uint16(segment[tcpChecksum:]))).Fold())
	} else if check := le.Uint16(segment[udpChecksum:]); check != 0 {
		check = ^changes.Add(replaced + uint64(^check)).Fold()
		if check == 0 {
			check = 0xffff
		}
		le.PutUint16(segment[udpChecksum:], check)
	}
}

// EncapsulateIPIP does the work of Packet's DecrementTTL, Encapsulate and PrependEthernet, for
// IPIP over IPv4. It returns how many bytes it put in front.
func (h *Plain) EncapsulateIPIP(src, dst Addr, e *Ethernet4) int {
	outer, inner := h[plainIP-ip4Size:], h[plainIP:]
	inner[ip4TTL]--
	check := uint32(^le.Uint16(inner[ip4Checksum:])) + ttlDecrement
	le.PutUint16(inner[ip4Checksum:], ^uint16(check+check>>16))
	first := uint64(0x45)<<56 | uint64(inner[ip4TOS])<<48 | uint64(h.Len()+ip4Size)<<32 | ip4DontFragment
	const middle = defaultTTL<<24 | protoIPv4<<16
	pair := src.Lo<<32 | dst.Lo&0xffffffff
	be.PutUint64(outer, first)
	be.PutUint32(outer[ip4TTL:], middle|uint32(^checksum.Sum(pair).Add(first+middle).Fold()))
	be.PutUint64(outer[ip4Src:], pair)
	return ip4Size + e.put((*[taggedSize]byte)(h[:]))
}

// Ethernet4 is a prepared Ethernet header for IPv4. It is stored as overlapping words, so that
// writing it takes two or three stores.
type Ethernet4 struct {
	first, last uint64 // bytes 0 to 7, and 6 to 13
	tag         uint32 // bytes 14 to 17, or 0 if there is no VLAN tag
}

// NewEthernet4 makes a header that is tagged unless vlan is 0.
func NewEthernet4(dst, src *[6]byte, vlan uint16) Ethernet4 {
	word := func(mac *[6]byte) uint64 { return uint64(le.Uint32(mac[:])) | uint64(le.Uint16(mac[4:]))<<32 }
	etherType, tag := uint16(etherIPv4), uint32(0)
	if vlan != 0 {
		etherType, tag = etherVLAN, bits.ReverseBytes32(uint32(vlan)<<16|etherIPv4)
	}
	return Ethernet4{word(dst) | word(src)<<48, word(src) | uint64(bits.ReverseBytes16(etherType))<<48, tag}
}

// put fills the end of room, and returns how many bytes that took.
func (e *Ethernet4) put(room *[taggedSize]byte) int {
	if e.tag == 0 {
		le.PutUint64(room[VLANTagSize:], e.first)
		le.PutUint64(room[VLANTagSize+6:], e.last)
		return EthernetSize
	}
	le.PutUint64(room[:], e.first)
	le.PutUint64(room[6:], e.last)
	le.PutUint32(room[EthernetSize:], e.tag)
	return taggedSize
}

// PrependEthernet writes an Ethernet header in front of the packet, and returns its size.
func (h *Plain) PrependEthernet(e *Ethernet4) int { return e.put((*[taggedSize]byte)(h[ip4Size:])) }
