// Package fib is an immutable copy of the kernel's routes and neighbours, in
// a form that the packet path reads without locks or allocation.
package fib

// Reach says how a destination can be reached.
type Reach uint8

const (
	// ViaKernel means that only the kernel can send there: the neighbour is
	// not resolved yet, the route leaves by an interface that is not ours, or
	// the address is local.
	ViaKernel Reach = iota
	// Direct means that Hop.MAC on Hop.Link is the next hop.
	Direct
	// Unreachable means no route, or one that discards.
	Unreachable
)

// Hop is the answer to a route lookup.
type Hop struct {
	MAC   [6]byte
	Link  uint8 // index into Table.Links; meaningful when Reach is Direct
	Reach Reach
}

// Link is one of the balancer's interfaces.
type Link struct {
	Name  string
	Index int // the kernel's ifindex
	MAC   [6]byte
	MTU   int
	Up    bool
	// Port numbers the device whose queues carry the link: the link itself, or
	// the parent of a VLAN. Ports count from 0 in the order of their first link.
	Port uint8
	VLAN uint16 // 0: untagged
}
