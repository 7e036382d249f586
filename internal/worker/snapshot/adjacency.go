package snapshot

import (
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
)

// Adjacency is a next hop, made ready for plain packets.
type Adjacency struct {
	Header packet.Ethernet4
	MTU    uint16 // 0 unless the hop is direct
	Port   uint8
}

// Set makes e the exit by a hop of the routes.
func (e *Adjacency) Set(routes *fib.Table, hop *fib.Hop) {
	if e.MTU = 0; hop.Reach == fib.Direct {
		link := &routes.Links[hop.Link]
		e.Header, e.MTU, e.Port = packet.NewEthernet4(&hop.MAC, &link.MAC, link.VLAN), hop.MTU, link.Port
	}
}
