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

// Link is one of the balancer's interfaces.
type Link struct {
	Name  string
	Index int // the kernel's ifindex
	MAC   [6]byte
	MTU   int
	Up    bool
	// Missing is set while no such interface exists. The rest is as it last was.
	Missing bool
	// Port stands for the untagged interface that carries the link: the link
	// itself, or the parent of a VLAN. It is the number of that one's first link.
	Port   uint8
	VLAN   uint16 // 0: untagged
	Parent Device // set for a VLAN only
}

// Device is an untagged interface.
type Device struct {
	Name  string
	Index int
	MTU   int
}

// Device returns the device of the link's port.
func (l *Link) Device() Device {
	if l.VLAN != 0 {
		return l.Parent
	}
	return Device{l.Name, l.Index, l.MTU}
}

// lowestMTU returns the tightest of some limits, of which 0 is none.
func lowestMTU(limits ...int) uint16 {
	lowest := MaxMTU
	for _, limit := range limits {
		if limit > 0 {
			lowest = min(lowest, limit)
		}
	}
	return uint16(max(lowest, MinMTU))
}

// Buckets is how many groups the flows are hashed into. All flows of a bucket
// leave a bond by the same member, from the workers and from the XDP cache alike.
const Buckets = 1 << bucketBits

const bucketBits = 6

// BucketOf takes other bits of a flow's hash than Lookup does, so that the
// choices of next hop and of member are independent.
func BucketOf(hash uint64) uint8 { return uint8(hash >> (64 - bucketBits)) }
