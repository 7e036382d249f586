package fib

// Reach says how a destination can be reached.
type Reach uint8

const (
	// ViaKernel means that only the kernel can send there: the neighbour is
	// not resolved yet, the route leaves by an interface that is not one of
	// the table's links, or the address is local.
	ViaKernel Reach = iota
	// Direct means that Hop.MAC on Hop.Link is the next hop.
	Direct
	// Unreachable means no route, or one that discards.
	Unreachable
)

// The bounds of Hop.MTU. IPv4 allows no link below MinMTU (RFC 791).
const (
	MinMTU = 68
	MaxMTU = 0xffff
)

// Hop is the answer to a route lookup.
type Hop struct {
	MAC   [6]byte
	Link  uint8 // index into Table.Links; meaningful when Reach is Direct
	Reach Reach
	// MTU is the lower of the route's and its interface's, or MaxMTU if there
	// is neither. Lookup never leaves it 0.
	MTU uint16
}

// lowestMTU returns the lowest of some MTUs, ignoring those that are 0.
func lowestMTU(limits ...int) uint16 {
	lowest := MaxMTU
	for _, limit := range limits {
		if limit > 0 {
			lowest = min(lowest, limit)
		}
	}
	return uint16(max(lowest, MinMTU))
}
