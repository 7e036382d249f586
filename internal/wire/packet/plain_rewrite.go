package packet

import (
	"math/bits"

	"example.com/fwd/checksum"
)

// ttlDecrement is what a little-endian header sum changes by when the TTL drops by one.
const ttlDecrement = 0xfffe

// Translate4 does the work of Packet's DecrementTTL and Translate, for IPv4.
func (h *Plain) Translate4(to Tuple4) {
	ip, segment := h[plainIP:], h[plainTransport4:]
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
		le.PutUint16(segment[udpChecksum:], nonZero(^changes.Add(replaced+uint64(^check)).Fold()))
	}
}

// Translate6 is Translate4 for IPv6.
func (h *Plain) Translate6(src, dst *Addr, ports uint32) {
	ip, segment := h[plainIP:], h[plainTransport6:]
	changes := ^sumOf(le.Uint64(ip[ip6Src:]), le.Uint64(ip[ip6Src+8:]), le.Uint64(ip[ip6Dst:]), le.Uint64(ip[ip6Dst+8:]))
	srcHi, srcLo, dstHi, dstLo := bits.ReverseBytes64(src.Hi), bits.ReverseBytes64(src.Lo), bits.ReverseBytes64(dst.Hi), bits.ReverseBytes64(dst.Lo)
	ip[ip6HopLimit]--
	le.PutUint64(ip[ip6Src:], srcHi)
	le.PutUint64(ip[ip6Src+8:], srcLo)
	le.PutUint64(ip[ip6Dst:], dstHi)
	le.PutUint64(ip[ip6Dst+8:], dstLo)
	changes, ports = changes.Add(uint64(sumOf(srcHi, srcLo, dstHi, dstLo))), bits.ReverseBytes32(ports)
	replaced := uint64(^le.Uint32(segment)) + uint64(ports)
	le.PutUint32(segment, ports)
	if h.Proto6() == TCP {
		le.PutUint16(segment[tcpChecksum:], ^changes.Add(replaced+uint64(^le.Uint16(segment[tcpChecksum:]))).Fold())
	} else if check := le.Uint16(segment[udpChecksum:]); check != 0 {
		le.PutUint16(segment[udpChecksum:], nonZero(^changes.Add(replaced+uint64(^check)).Fold()))
	}
}

func (h *Plain) decrementTTL4() {
	h[plainIP+ip4TTL]--
	check := uint32(^le.Uint16(h[plainIP+ip4Checksum:])) + ttlDecrement
	le.PutUint16(h[plainIP+ip4Checksum:], ^uint16(check+check>>16))
}

// EncapsulateIPIP is EncapsulatePlain for the commonest tunnel, IPv4 in IPv4, in half the steps. It
// returns how many bytes it put in front.
func (h *Plain) EncapsulateIPIP(src, dst Addr, e *Ethernet) int {
	const outer = plainIP - ip4Size
	h.decrementTTL4()
	first := 0x45<<56 | uint64(h[plainIP+ip4TOS])<<48 | uint64(be.Uint16(h[plainIP+ip4Length:])+ip4Size)<<32 | ip4DontFragment
	const middle = defaultTTL<<24 | protoIPv4<<16
	pair := src.Lo<<32 | dst.Lo&0xffffffff
	be.PutUint64(h[outer:], first)
	be.PutUint32(h[outer+ip4TTL:], middle|uint32(^checksum.Sum(pair).Add(first+middle).Fold()))
	be.PutUint64(h[outer+ip4Src:], pair)
	return ip4Size + e.put((*[taggedSize]byte)(h[outer-taggedSize:]), etherIPv4)
}

// outerRoom ends with an outer IP header, which has an Ethernet header in front.
type outerRoom [taggedSize + ip6Size]byte

// EncapsulatePlain does the work of DecrementTTL, Encapsulate and PrependEthernet for the packet
// that ParsePlain returned as h, and returns the frame's offset in Buf. It leaves p's fields alone.
func (p *Packet) EncapsulatePlain(h *Plain, t Tunnel, src, dst *Addr, port uint16, entropy uint32, e *Ethernet) int {
	var sum checksum.Sum
	if t == GUE && !dst.Is4() {
		sum = sum.AddBytes(p.IP()) // before any store to it, which the loads would wait for
	}
	var class, proto, etherType uint64
	if inner := h[plainIP:]; h.Is4() {
		class, proto, etherType = uint64(inner[ip4TOS]), protoIPv4, etherIPv4
		h.decrementTTL4()
	} else {
		class, proto, etherType = uint64(be.Uint16(inner)>>4&0xff), protoIPv6, etherIPv6
		inner[ip6HopLimit]--
		sum = sum.Add(^uint64(1))
	}
	const gre, gue = plainIP - shimSize, plainIP - shimSize - udpSize
	room, size := (*outerRoom)(h[plainIP-len(outerRoom{}):]), uint64(p.Len())
	switch t {
	case GRE:
		be.PutUint32(h[gre:], uint32(etherType))
		room, size, proto = (*outerRoom)(h[gre-len(outerRoom{}):]), size+shimSize, protoGRE
	case GUE:
		size += udpSize + shimSize
		udp := uint64(entropyPort(entropy))<<48 | uint64(port)<<32 | size<<16
		if !dst.Is4() {
			udp |= uint64(nonZero(^sumOf(src.Hi, src.Lo, dst.Hi, dst.Lo).Add(udp).Add(uint64(sum)).Add(UDP + size + proto).Fold()))
		}
		be.PutUint64(h[gue:], udp)
		be.PutUint32(h[gue+udpSize:], uint32(proto)<<16)
		room, proto = (*outerRoom)(h[gue-len(outerRoom{}):]), UDP
	}
	if dst.Is4() {
		ip := room[len(room)-ip4Size:]
		first, middle, pair := 0x45<<56|class<<48|(size+ip4Size)<<32|ip4DontFragment, defaultTTL<<24|proto<<16, src.Lo<<32|dst.Lo&0xffffffff
		be.PutUint64(ip, first)
		be.PutUint32(ip[ip4TTL:], uint32(middle)|uint32(^checksum.Sum(pair).Add(first+middle).Fold()))
		be.PutUint64(ip[ip4Src:], pair)
		return p.End - int(size) - ip4Size - e.put((*[taggedSize]byte)(room[ip6Size-ip4Size:]), etherIPv4)
	}
	ip := room[taggedSize:]
	be.PutUint64(ip, 6<<60|class<<52|uint64(flowLabelOf(entropy))<<32|size<<16|proto<<8|defaultTTL)
	src.Put16(ip[ip6Src:])
	dst.Put16(ip[ip6Dst:])
	return p.End - int(size) - ip6Size - e.put((*[taggedSize]byte)(room[:]), etherIPv6)
}

// Ethernet is a prepared Ethernet header without its EtherType, in the words that are stored.
type Ethernet struct {
	first     uint64 // bytes 0 to 7
	rest, tag uint32 // bytes 8 to 11; and 12 to 15, or 0 if there is no VLAN tag
}

// NewEthernet makes a header that is tagged unless vlan is 0.
func NewEthernet(dst, src *[6]byte, vlan uint16) Ethernet {
	e := Ethernet{first: uint64(le.Uint32(dst[:])) | uint64(le.Uint16(dst[4:]))<<32 | uint64(le.Uint16(src[:]))<<48, rest: le.Uint32(src[2:])}
	if vlan != 0 {
		e.tag = bits.ReverseBytes32(etherVLAN<<16 | uint32(vlan))
	}
	return e
}

// put fills the end of room, and returns how many bytes that took.
func (e *Ethernet) put(room *[taggedSize]byte, etherType uint16) int {
	be.PutUint16(room[taggedSize-2:], etherType)
	return e.putAddresses(room)
}

func (e *Ethernet) putAddresses(room *[taggedSize]byte) int {
	if e.tag == 0 {
		le.PutUint64(room[VLANTagSize:], e.first)
		le.PutUint32(room[VLANTagSize+8:], e.rest)
		return EthernetSize
	}
	le.PutUint64(room[:], e.first)
	le.PutUint32(room[8:], e.rest)
	le.PutUint32(room[12:], e.tag)
	return taggedSize
}

// ReplaceEthernet gives the packet another Ethernet header, and returns its size. The EtherType
// stays where it is, with or without a tag.
func (h *Plain) ReplaceEthernet(e *Ethernet) int {
	return e.putAddresses((*[taggedSize]byte)(h[plainIP-taggedSize:]))
}
