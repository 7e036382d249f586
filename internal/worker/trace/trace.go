// Package trace carries copies of packets from the workers to whoever watches.
// The workers' side never allocates or waits: what does not fit is counted.
package trace

import (
	"time"

	"example.com/fwd/internal/wire/packet"
)

// Direction is how a packet came or went.
type Direction uint8

// The ways. The packets of the last two have no Ethernet header.
const (
	Received Direction = iota
	Sent
	ToKernel
	ToProber
)

// Header is what filters and summaries know of a packet.
type Header struct {
	packet.Tuple
	// Parsed is clear for a broken packet. All else is then zero.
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

// Observe describes bytes as they are now. The result refers to them.
func Observe(direction Direction, port uint8, bytes []byte) Packet {
	seen := Packet{Direction: direction, Port: port, Size: len(bytes), Bytes: bytes}
	p := packet.Packet{Buf: bytes}
	var fault packet.Fault
	if direction >= ToKernel {
		fault = p.ParseIP(0, len(bytes))
	} else if fault = p.ParseFrame(0, len(bytes)); len(bytes) >= packet.EthernetSize {
		if copy(seen.Peer[:], bytes); direction == Received {
			copy(seen.Peer[:], bytes[len(seen.Peer):])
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
		if h.Payload = len(p.Payload()); p.Proto == packet.TCP {
			h.Flags, h.Seq, h.Ack = p.TCP().Flags(), p.TCP().Seq(), p.TCP().Ack()
		}
	case p.Class == packet.Control && len(transport) >= 2:
		h.Type, h.Code = transport[0], transport[1]
	}
	return h
}

// Outcome is what a pipeline made of a frame, in its own numbering.
type Outcome struct {
	At     time.Duration
	Drop   uint8  // 0: none
	Events uint64 // a bit for each
	// Answered is set if what was sent is fwd's own answer to the frame.
	Answered bool
}

// Entry is a received frame followed by all that was sent because of it, or
// one packet that was sent for another cause.
type Entry struct {
	Outcome
	Worker  int
	Packets []Packet
}
