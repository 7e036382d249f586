package fib

// Link is one of the interfaces listed in dataplane.interfaces.
type Link struct {
	Name  string
	Index int // the kernel's ifindex
	MAC   [6]byte
	MTU   int
	Up    bool
	// Missing is set while the interface does not exist. The other fields keep their
	// last values.
	Missing bool
	// Port identifies the untagged interface that carries the link: the link itself, or
	// the parent of a VLAN. It is the index in Table.Links of the first link on that
	// interface.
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

// Device returns the untagged interface that carries the link.
func (l *Link) Device() Device {
	if l.VLAN != 0 {
		return l.Parent
	}
	return Device{l.Name, l.Index, l.MTU}
}

// Buckets is how many groups the flows are hashed into. All flows of a bucket
// leave a bond by the same member, from the workers and from the XDP cache alike.
const Buckets = 1 << bucketBits

const bucketBits = 6

// BucketOf returns a flow's bucket. It uses different bits of the hash than Lookup, so
// that the choice of next hop and the choice of bond member are independent.
func BucketOf(hash uint64) uint8 { return uint8(hash >> (64 - bucketBits)) }
