package packet

import (
	"encoding/binary"
	"math/bits"

	"example.com/fwd/checksum"
)

// This file does again, in one go and without bounds checks, what the rest of
// the package does for the packet that most traffic is made of: whole TCP or UDP
// over IPv4 without options. Sums are of words as they lie in memory, which
// comes to the same (RFC 1071, section 2).

var le = binary.LittleEndian

// plainHeaders is an IPv4 header and the start of what follows it.
type plainHeaders = [ip4Size + udpSize]byte

// ParsePlain is ParseFrame and FinishChecksum for a plain packet. For any other
// it returns false.
func (p *Packet) ParsePlain(start, end int) bool {
	const ipAt, tagged = EthernetSize, EthernetSize + VLANTagSize
	frame := p.Buf[start:end]
	if len(frame) < tagged+len(plainHeaders{}) {
		return false
	}
	if be.Uint16(frame[ipAt-2:]) == etherVLAN {
		frame, start = frame[VLANTagSize:], start+VLANTagSize
	}
	h := (*plainHeaders)(frame[ipAt:])
	first, middle, addresses := le.Uint64(h[:]), le.Uint32(h[ip4TTL:]), le.Uint64(h[ip4Src:])
	length, proto := int(be.Uint16(h[ip4Length:])), h[ip4Protocol]
	const shape, plainShape = 0xff3f<<48 | 0xff, 0x45 // version, header length, MF and offset
	if be.Uint16(frame[ipAt-2:]) != etherIPv4 || first&shape != plainShape || length > len(frame)-ipAt ||
		checksum.Sum(addresses).Add(first).Add(uint64(middle)).Fold() != 0xffff {
		return false
	}
	size, check := length-ip4Size, le.Uint16(h[ip4Size+udpChecksum:])
	switch {
	case proto == UDP && size >= udpSize && int(be.Uint16(h[ip4Size+udpLength:])) == size:
	case proto == TCP && size >= tcpSize:
		tcp := (*[tcpSize]byte)(frame[ipAt+ip4Size:])
		if offset := int(tcp[tcpOffset]>>4) * 4; offset < tcpSize || offset > size {
			return false
		}
		check = le.Uint16(tcp[tcpChecksum:])
	default:
		return false
	}
	pair, ports := bits.ReverseBytes64(addresses), be.Uint32(h[ip4Size:])
	p.Src, p.Dst, p.SrcPort, p.DstPort, p.Proto = Addr4(uint32(pair>>32)), Addr4(uint32(pair)), uint16(ports>>16), uint16(ports), proto
	p.Net, p.Trans, p.End, p.Class = start+ipAt, start+ipAt+ip4Size, start+ipAt+length, Segment
	if check == checksum.Sum(addresses).Add(uint64(int(proto)+size)<<8).Fold() {
		p.sealTransport()
	}
	return true
}

// PlainTTL is TTL for a plain packet.
func (p *Packet) PlainTTL() uint8 { return p.Buf[p.Net+ip4TTL] }

// Adding this to a sum takes one from the TTL.
const oneHopLess = 0xfffe

// TranslatePlain is DecrementTTL and Translate for a plain packet, given the new
// source and destination address in one number, and likewise the ports. It
// changes only the bytes, not Tuple.
func (p *Packet) TranslatePlain(pair uint64, ports uint32) {
	ip := p.Buf[p.Net:p.End]
	h, addresses, newPorts := (*plainHeaders)(ip), bits.ReverseBytes64(pair), bits.ReverseBytes32(ports)
	changes := checksum.Sum(^le.Uint64(h[ip4Src:])).Add(addresses)
	h[ip4TTL]--
	le.PutUint16(h[ip4Checksum:], ^changes.Add(uint64(^le.Uint16(h[ip4Checksum:]))+oneHopLess).Fold())
	changes = changes.Add(uint64(^le.Uint32(h[ip4Size:])) + uint64(newPorts))
	le.PutUint64(h[ip4Src:], addresses)
	le.PutUint32(h[ip4Size:], newPorts)
	if p.Proto == TCP {
		field := ip[ip4Size+tcpChecksum:]
		le.PutUint16(field, checksum.Update(le.Uint16(field), changes))
	} else if check := le.Uint16(h[ip4Size+udpChecksum:]); check != 0 {
		if check = checksum.Update(check, changes); check == 0 {
			check = 0xffff
		}
		le.PutUint16(h[ip4Size+udpChecksum:], check)
	}
}

// WrapPlain is DecrementTTL and Encapsulate for a plain packet in IPIP over
// IPv4. It moves Net, but does not change Tuple.
func (p *Packet) WrapPlain(src, dst Addr) {
	p.Net -= ip4Size
	h := (*[2 * ip4Size]byte)(p.Buf[p.Net:])
	inner := h[ip4Size:]
	inner[ip4TTL]--
	le.PutUint16(inner[ip4Checksum:], checksum.Update(le.Uint16(inner[ip4Checksum:]), oneHopLess))
	first := uint64(0x45)<<56 | uint64(inner[ip4TOS])<<48 | uint64(p.Len())<<32 | ip4DontFragment
	const middle = defaultTTL<<24 | protoIPv4<<16
	pair := src.Lo<<32 | dst.Lo&0xffffffff
	be.PutUint64(h[:], first)
	be.PutUint32(h[ip4TTL:], middle|uint32(^checksum.Sum(pair).Add(first+middle).Fold()))
	be.PutUint64(h[ip4Src:], pair)
}

// FramePlain is Frame for an untagged IPv4 packet.
func (p *Packet) FramePlain(dst, src *[6]byte) int {
	start := p.Net - EthernetSize
	h := (*[EthernetSize]byte)(p.Buf[start:])
	*(*[6]byte)(h[:]), *(*[6]byte)(h[6:]), h[12], h[13] = *dst, *src, etherIPv4>>8, etherIPv4&0xff
	return start
}
