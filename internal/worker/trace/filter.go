package trace

import (
	"net/netip"

	"example.com/fwd/internal/wire/packet"
)

// Filter selects packets. The zero Filter matches all.
type Filter struct {
	steps []step // in postfix order
}

type operation uint8

const (
	opAnd operation = iota
	opOr
	opNot
	opNet
	opPorts
	opProtocol
	opIPv4
	opIPv6
	opFlag
)

// side is which of a packet's ends a test looks at.
type side uint8

const (
	either side = iota
	source
	destination
)

type step struct {
	op          operation
	side        side
	net         netip.Prefix
	first, last uint16 // ports
	value       uint8  // a protocol, or a TCP flag
}

// Match reports whether the filter selects a packet. It does not allocate.
func (f Filter) Match(h *Header) bool {
	stack := uint64(1) // a stack of booleans, with the top in bit 0; maxTests prevents overflow
	for i := range f.steps {
		switch s := &f.steps[i]; s.op {
		case opAnd:
			stack = stack >> 1 &^ (^stack & 1)
		case opOr:
			stack = stack>>1 | stack&1
		case opNot:
			stack ^= 1
		default:
			stack <<= 1
			if h.Parsed && s.matches(h) {
				stack |= 1
			}
		}
	}
	return stack&1 != 0
}

func (s *step) matches(h *Header) bool {
	switch s.op {
	case opNet:
		return s.side != destination && s.net.Contains(h.Src.IP()) || s.side != source && s.net.Contains(h.Dst.IP())
	case opPorts:
		return h.Class == packet.Segment && (s.side != destination && s.covers(h.SrcPort) || s.side != source && s.covers(h.DstPort))
	case opProtocol:
		return h.Proto == s.value
	case opFlag:
		return h.Flags&s.value != 0
	}
	return h.Src.Is4() == (s.op == opIPv4)
}

func (s *step) covers(port uint16) bool { return s.first <= port && port <= s.last }
