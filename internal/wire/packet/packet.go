// Package packet parses, rewrites and builds IP packets in place. Nothing in it allocates.
//
// Start at packet.go for the type and its parser, and rewrite.go for NAT. Each protocol has a
// file. plain.go and plain_rewrite.go are the fast path.
package packet

import "encoding/binary"

var be = binary.BigEndian

const (
	// MaxSize is the size of the largest IPv4 packet, and the largest that fwd
	// puts together or makes in either family.
	MaxSize = 0xffff
	// MinMTU6 is the size that every IPv6 path must carry.
	MinMTU6 = 1280
	// BufferSize holds any packet, with room for headers in front.
	BufferSize = 2*Headroom + MaxSize
)

// Class says what follows a packet's IP headers.
type Class uint8

const (
	// Segment is a whole TCP or UDP packet.
	Segment Class = iota
	// Fragment is part of a datagram. Its ports are not known.
	Fragment
	// ICMP is an ICMP or ICMPv6 message.
	ICMP
	// Other is any other protocol.
	Other
)

// Fault is the result of parsing: OK, or why the packet was refused.
type Fault uint8

// The results of parsing.
const (
	OK Fault = iota
	NotIP
	Malformed
	BadChecksum
	SourceRouted
)

// Packet is an IP packet inside a larger buffer, whose spare bytes on either
// side let headers be added in place. Its methods need a successful parse.
type Packet struct {
	Tuple
	Buf   []byte
	Net   int // where the IP header starts
	Trans int // where the transport header, or a fragment's data, starts
	End   int // where the IP packet ends; Ethernet padding lies beyond
	Class Class
}

// IP is the whole IP packet.
func (p *Packet) IP() []byte { return p.Buf[p.Net:p.End] }

// Len is the size of the IP packet.
func (p *Packet) Len() int { return p.End - p.Net }

// Transport is the transport header and its payload.
func (p *Packet) Transport() []byte { return p.Buf[p.Trans:p.End] }

// Is4 reports whether the packet is IPv4.
func (p *Packet) Is4() bool { return p.Src.Is4() }

// HeaderLen is the size of a Segment's IP and transport headers.
func (p *Packet) HeaderLen() int {
	if p.Proto == UDP {
		return p.Trans - p.Net + udpSize
	}
	return p.Trans - p.Net + p.TCP().size()
}

// Payload is what a Segment carries after its TCP or UDP header.
func (p *Packet) Payload() []byte {
	segment := p.Transport()
	if p.Proto == TCP {
		return segment[TCPHeader(segment).size():]
	}
	return segment[udpSize:be.Uint16(segment[udpLength:])]
}

// ParseIP parses the IP packet in Buf[start:end].
func (p *Packet) ParseIP(start, end int) Fault {
	p.Net, p.End = start, end
	if start == end {
		return Malformed
	}
	if p.Buf[start]>>4 == 6 {
		return p.parse6()
	}
	return p.parse4()
}

func (p *Packet) parseTransport() Fault {
	segment := p.Transport()
	switch p.Proto {
	case TCP:
		if len(segment) < tcpSize {
			return Malformed
		}
		if size := TCPHeader(segment).size(); size < tcpSize || size > len(segment) {
			return Malformed
		}
	case UDP:
		if len(segment) < udpSize {
			return Malformed
		}
		if length := int(be.Uint16(segment[udpLength:])); length < udpSize || length > len(segment) {
			return Malformed
		}
	default:
		p.Class, p.SrcPort, p.DstPort = Other, 0, 0
		if p.Proto == p.icmpProtocol() {
			p.Class = ICMP
		}
		return OK
	}
	p.Class, p.SrcPort, p.DstPort = Segment, be.Uint16(segment), be.Uint16(segment[2:])
	return OK
}
