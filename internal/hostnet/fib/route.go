package fib

import (
	"net/netip"
	"slices"
)

// Kind says what a route does with a packet.
type Kind uint8

const (
	// Forward sends the packet along one of the route's paths.
	Forward Kind = iota
	// Kernel leaves the packet to the kernel: the destination is local or a
	// broadcast address, or the route does more than choose a next hop.
	Kernel
	// Discard is a blackhole, unreachable or prohibit route.
	Discard
)

// Route is one entry of a routing table.
type Route struct {
	Prefix netip.Prefix
	Kind   Kind
	Local  bool       // the kernel delivers to this host, as for an anycast or broadcast address
	Metric uint64     // among routes to one prefix the lowest wins, then the first
	Source netip.Addr // the preferred source address, if any
	MTU    int        // 0: the route sets no limit of its own
	Paths  []Path     // a Forward route without a path is ignored
}

// Path is one nexthop of a route.
type Path struct {
	Ifindex  int        // need not be one of the table's links
	Gateway  netip.Addr // unset if the destination is on-link; of either family
	Weight   int        // share among the route's paths; 0 counts as 1
	MTU      int        // of an interface that is not one of the table's links, if known
	LinkDown bool       // no carrier: used only if nothing else leads to the prefix
}

// Address is an address of the host.
type Address struct {
	Prefix     netip.Prefix // the address itself, with the length of its subnet
	Ifindex    int
	LastResort bool // chosen as a source address only if no other suits
}

// Subnet is a prefix whose hosts are reached without a gateway.
type Subnet struct {
	Prefix  netip.Prefix
	Ifindex int
}

// NextHop names a neighbour: an address on one interface.
type NextHop struct {
	Addr    netip.Addr
	Ifindex int
}

// Neighbour is a next hop whose MAC is known.
type Neighbour struct {
	NextHop
	MAC [6]byte
}

func (r *Route) hasCarrier() bool {
	return r.Kind != Forward || slices.ContainsFunc(r.Paths, func(p Path) bool { return !p.LinkDown })
}

// betterThan reports whether r is better than an earlier route to the same prefix.
func (r *Route) betterThan(earlier *Route) bool {
	if r.hasCarrier() != earlier.hasCarrier() {
		return r.hasCarrier()
	}
	return r.Metric < earlier.Metric
}

// nextHop is the neighbour that takes a packet for dst on this path.
func (p Path) nextHop(dst netip.Addr) NextHop {
	if p.Gateway.IsValid() {
		return NextHop{p.Gateway, p.Ifindex}
	}
	return NextHop{dst, p.Ifindex}
}
