package trace

import (
	"net/netip"

	"example.com/fwd/internal/wire/packet"
)

// Filter selects packets. The zero Filter matches all.
type Filter struct {
	test test
}

// Match reports whether the filter selects a packet. It does not allocate.
func (f Filter) Match(h *Header) bool { return f.test == nil || f.test(*h) }

// test takes its header by value, since a pointer would move it to the heap.
type test func(Header) bool

func and(a, b test) test { return func(h Header) bool { return a(h) && b(h) } }
func or(a, b test) test  { return func(h Header) bool { return a(h) || b(h) } }
func not(a test) test    { return func(h Header) bool { return !a(h) } }

func isFamily(is4 bool) test       { return func(h Header) bool { return h.Src.Is4() == is4 } }
func isProtocol(number uint8) test { return func(h Header) bool { return h.Proto == number } }
func hasFlag(flag uint8) test      { return func(h Header) bool { return h.Flags&flag != 0 } }

// side is which of a packet's ends a test looks at.
type side uint8

const (
	either side = iota
	source
	destination
)

func (s side) inNet(net netip.Prefix) test {
	return func(h Header) bool {
		return s != destination && net.Contains(h.Src.IP()) || s != source && net.Contains(h.Dst.IP())
	}
}

func (s side) inPorts(first, last uint16) test {
	covers := func(port uint16) bool { return first <= port && port <= last }
	return func(h Header) bool {
		return h.Class == packet.Segment && (s != destination && covers(h.SrcPort) || s != source && covers(h.DstPort))
	}
}
