package flowcache

import (
	"example.com/fwd/internal/hostnet/fib"
)

// Actions is the set of XDP actions by which frames can leave a device.
type Actions uint8

const (
	// TX (XDP_TX) sends a frame out of the device that received it.
	TX Actions = 1 << iota
	// Redirect (XDP_REDIRECT) sends a frame that another device received.
	Redirect
)

// Egress is the device by which one bucket of a link's flows leaves.
type Egress struct {
	Ifindex int
	Actions Actions
}

// spread marks the buckets of a link that has several devices. The XDP program need not work out
// a packet's bucket on any other.
const spread = 4

// SetEgress sets the egress of each bucket of flows on the link with this number.
func (c *Cache) SetEgress(number int, link *fib.Link, egressOf func(bucket int) Egress) {
	var flags uint64
	for bucket := range fib.Buckets {
		if egressOf(bucket) != egressOf(0) {
			flags = spread
		}
	}
	for bucket := range fib.Buckets {
		egress, exit := egressOf(bucket), &c.shared.exits[number][bucket]
		exit.macVLAN.Store(macWord(link.MAC, link.VLAN))
		exit.device.Store(uint64(uint32(egress.Ifindex)) | (uint64(egress.Actions)|flags)<<32)
	}
}

// CanSend reports whether the XDP program can send a bucket's flows on a link.
func (c *Cache) CanSend(link, bucket uint8) bool {
	return Actions(c.shared.exits[link][bucket].device.Load()>>32)&(TX|Redirect) != 0
}

// hopWord is 0 unless the hop is direct.
func hopWord(hop fib.Hop) uint64 {
	if hop.Reach != fib.Direct {
		return 0
	}
	return macWord(hop.MAC, 1<<8|uint16(hop.Link))
}
