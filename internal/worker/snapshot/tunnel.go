package snapshot

import (
	"sync/atomic"
	"time"

	"example.com/fwd/internal/wire/packet"
)

// pathMTULifetime is when a larger size is tried again (RFC 1191, section 6.3).
const pathMTULifetime = 10 * time.Minute

// TunnelEndpoint is the far end of tunnels. It outlives snapshots, to keep the path
// MTU that the workers learn.
type TunnelEndpoint struct {
	Source  packet.Addr   // our own end
	learned atomic.Uint64 // its expiry, with the MTU in the low 16 bits
}

// MTU returns the lower of the route's MTU and what a router has reported.
func (e *TunnelEndpoint) MTU(route int, now time.Duration) int {
	if learned := e.learned.Load(); uint64(now) < learned {
		return min(route, int(uint16(learned)))
	}
	return route
}

// Learn notes a router's "too big". It never raises the MTU.
func (e *TunnelEndpoint) Learn(mtu int, now time.Duration) {
	if mtu < e.MTU(packet.MaxSize, now) {
		e.learned.Store(uint64(now+pathMTULifetime)&^0xffff | uint64(mtu))
	}
}
