package trace

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/wire/packet"
)

// Filter selects packets. The zero Filter matches all.
type Filter struct {
	test func(Header) bool // by value, since a pointer would move the header to the heap
	nets []netip.Prefix    // nil: any
}

// Match reports whether the filter selects a packet. It does not allocate.
func (f Filter) Match(h *Header) bool { return f.test == nil || f.test(*h) }

// Nets returns networks such that each packet that matches has an address in one of them. An IPv6
// network also stands for the IPv4 addresses whose mapped form it has.
func (f Filter) Nets() []netip.Prefix {
	if f.nets == nil {
		return []netip.Prefix{netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}
	return f.nets
}

func and(a, b Filter) Filter {
	both := Filter{func(h Header) bool { return a.test(h) && b.test(h) }, a.nets}
	if a.nets == nil {
		both.nets = b.nets
	}
	return both
}

func or(a, b Filter) Filter {
	either := Filter{test: func(h Header) bool { return a.test(h) || b.test(h) }}
	if a.nets != nil && b.nets != nil {
		either.nets = slices.Concat(a.nets, b.nets)
	}
	return either
}

func not(a Filter) Filter { return Filter{test: func(h Header) bool { return !a.test(h) }} }

func isFamily(is4 bool) Filter {
	return Filter{test: func(h Header) bool { return h.Src.Is4() == is4 }}
}
func isProtocol(number uint8) Filter {
	return Filter{test: func(h Header) bool { return h.Proto == number }}
}
func hasFlag(flag uint8) Filter {
	return Filter{test: func(h Header) bool { return h.Flags&flag != 0 }}
}

// side is which of a packet's ends a test looks at.
type side uint8

const (
	either side = iota
	source
	destination
)

func (s side) inNet(net netip.Prefix) Filter {
	return Filter{func(h Header) bool {
		return s != destination && net.Contains(h.Src.IP()) || s != source && net.Contains(h.Dst.IP())
	}, []netip.Prefix{net}}
}

func (s side) inPorts(first, last uint16) Filter {
	covers := func(port uint16) bool { return first <= port && port <= last }
	return Filter{test: func(h Header) bool {
		return h.Class == packet.Segment && (s != destination && covers(h.SrcPort) || s != source && covers(h.DstPort))
	}}
}
