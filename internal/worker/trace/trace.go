// Package trace carries copies of packets from the workers to `fwd trace`. The workers never
// allocate or wait: an entry that does not fit is counted as lost.
//
// Start at tap.go. parse.go and filter.go compile and run tcpdump-style filters.
package trace

import (
	"time"

	"example.com/fwd/internal/wire/packet"
)

// Direction is how a packet came or went.
type Direction uint8

// The directions. ToKernel and ToProber packets have no Ethernet header.
const (
	Received Direction = iota
	Sent
	ToKernel
	ToProber
)

// Header is what filters and summaries know of a packet.
type Header struct {
	packet.Tuple
	// Parsed is false for a malformed packet, whose other fields are zero.
	Parsed bool
	Class  packet.Class
	// Of TCP.
	Flags    uint8
	Seq, Ack uint32
	// Of ICMP.
	Type, Code uint8
	// Payload is how many bytes a TCP or UDP packet carries.
	Payload int
}

// Packet is one packet at one moment.
type Packet struct {
	Header
	Direction Direction
	Port      uint8
	// Peer is the MAC that a frame came from or went to.
	Peer [6]byte
	Size int
	// Bytes may be fewer than Size.
	Bytes []byte
}

// Capture parses a packet for a trace. The result refers to bytes, and does not copy them.
func Capture(direction Direction, port uint8, bytes []byte) Packet {
	seen := Packet{Direction: direction, Port: port, Size: len(bytes), Bytes: bytes}
	p := packet.Packet{Buf: bytes}
	var fault packet.Fault
	if direction >= ToKernel {
		fault = p.ParseIP(0, len(bytes))
	} else {
		fault = p.ParseFrame(0, len(bytes))
		switch {
		case len(bytes) < packet.EthernetSize:
		case direction == Received:
			seen.Peer = [6]byte(bytes[6:]) // the source MAC
		default:
			seen.Peer = [6]byte(bytes)
		}
	}
	if fault == packet.OK {
		seen.Header = headerOf(&p)
	}
	return seen
}

func headerOf(p *packet.Packet) Header {
	h := Header{Tuple: p.Tuple, Parsed: true, Class: p.Class}
	switch transport := p.Transport(); {
	case p.Class == packet.Segment:
		h.Payload = len(p.Payload())
		if p.Proto == packet.TCP {
			h.Flags, h.Seq, h.Ack = p.TCP().Flags(), p.TCP().Seq(), p.TCP().Ack()
		}
	case p.Class == packet.ICMP && len(transport) >= 2:
		h.Type, h.Code = transport[0], transport[1]
	}
	return h
}

// Outcome is what the pipeline did with a frame. Drop and Events use the pipeline's numbering.
type Outcome struct {
	At     time.Duration
	Drop   uint8  // 0: none
	Events uint64 // a bit for each
	// Answered is set if what was sent is fwd's own answer to the frame.
	Answered bool
}

// Entry is a received frame followed by the packets that were sent because of it, or else a single
// packet that fwd originated.
type Entry struct {
	Outcome
	Worker  int
	Packets []Packet
}
