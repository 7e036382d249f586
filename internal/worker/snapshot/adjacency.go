package snapshot

import (
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
)

// Adjacency is a next hop with its Ethernet header built in advance, for the fast
// path.
type Adjacency struct {
	Header packet.Ethernet
	MTU    uint16 // 0 unless the hop is direct
	Port   uint8
}

// Set makes e the adjacency of a hop in the routes.
func (e *Adjacency) Set(routes *fib.Table, hop *fib.Hop) {
	e.MTU = 0
	if hop.Reach == fib.Direct {
		link := &routes.Links[hop.Link]
		e.Header, e.MTU, e.Port = packet.NewEthernet(&hop.MAC, &link.MAC, link.VLAN), hop.MTU, link.Port
	}
}
