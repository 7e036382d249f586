package offload

import "example.com/fwd/internal/fib"

// Ability is what the XDP program can send out of a device.
type Ability uint8

const (
	// Bounce is sending a frame back out of the device that it came in by.
	Bounce Ability = 1 << iota
	// Redirect is sending one that came in by another device.
	Redirect
)

// SetExit tells the program how to send on a link, which that device carries.
func (c *Cache) SetExit(number int, link *fib.Link, ifindex int, can Ability) {
	c.exits[2*number].Store(macWord(link.MAC, link.VLAN))
	c.exits[2*number+1].Store(uint64(uint32(ifindex)) | uint64(can)<<32)
}

// CanLeave reports whether the program can send anything on a link.
func (c *Cache) CanLeave(link uint8) bool { return c.exits[2*int(link)+1].Load()>>32 != 0 }
