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
func (c *Cache) SetExits(number int, link *fib.Link, exitOf func(bucket int) Exit) {
	for bucket := range fib.Buckets {
		exit, words := exitOf(bucket), c.exitWords(number, bucket)
		words[0].Store(macWord(link.MAC, link.VLAN))
		words[1].Store(uint64(uint32(exit.Ifindex)) | uint64(exit.Can)<<32)
	}
}

// CanLeave reports whether the program can send a bucket's flows on a link.
func (c *Cache) CanLeave(link, bucket uint8) bool {
	return c.exitWords(int(link), int(bucket))[1].Load()>>32 != 0
}

// exitWords is a struct exit of offload.h.
func (c *Cache) exitWords(link, bucket int) []atomic.Uint64 {
	return c.exits[2*(link*fib.Buckets+bucket):][:2]
}
