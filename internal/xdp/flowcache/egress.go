package flowcache

import (
	"sync/atomic"

	"example.com/fwd/internal/hostnet/fib"
)

// Ability is what the XDP program can send out of a device.
type Ability uint8

const (
	// Bounce is sending a frame back out of the device that it came in by.
	Bounce Ability = 1 << iota
	// Redirect is sending one that came in by another device.
	Redirect
)

// Exit is the device by which some of a link's flows leave.
type Exit struct {
	Ifindex int
	Can     Ability
}

// SetExits tells the program how to send each bucket of flows on a link.
func (c *Cache) SetExits(number int, link *fib.Link, egressOf func(bucket int) Exit) {
	for bucket := range fib.Buckets {
		egress, words := egressOf(bucket), c.egressWords(number, bucket)
		words[0].Store(macWord(link.MAC, link.VLAN))
		words[1].Store(uint64(uint32(egress.Ifindex)) | uint64(egress.Can)<<32)
	}
}

// CanLeave reports whether the program can send a bucket's flows on a link.
func (c *Cache) CanLeave(link, bucket uint8) bool {
	return c.egressWords(int(link), int(bucket))[1].Load()>>32 != 0
}

// egressWords is a struct exit of offload.h.
func (c *Cache) egressWords(link, bucket int) []atomic.Uint64 {
	return c.egress[2*(link*fib.Buckets+bucket):][:2]
}
