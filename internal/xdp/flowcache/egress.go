package flowcache

import (
	"sync/atomic"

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

// SetEgress sets the egress of each bucket of flows on the link with this number.
func (c *Cache) SetEgress(number int, link *fib.Link, egressOf func(bucket int) Egress) {
	for bucket := range fib.Buckets {
		egress, words := egressOf(bucket), c.egressWords(number, bucket)
		words[0].Store(macWord(link.MAC, link.VLAN))
		words[1].Store(uint64(uint32(egress.Ifindex)) | uint64(egress.Actions)<<32)
	}
}

// CanSend reports whether the XDP program can send a bucket's flows on a link.
func (c *Cache) CanSend(link, bucket uint8) bool {
	return c.egressWords(int(link), int(bucket))[1].Load()>>32 != 0
}

// egressWords returns the two words of a struct egress of flowcache.h.
func (c *Cache) egressWords(link, bucket int) []atomic.Uint64 {
	return c.egress[2*(link*fib.Buckets+bucket):][:2]
}
