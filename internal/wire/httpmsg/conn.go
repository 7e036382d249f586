package httpmsg

import (
	"crypto/tls"
	"net/netip"
	"sync"
)

// ConnInfo describes the client connection that a request arrived on. There is one
// for the life of a connection, so its address identifies the connection.
type ConnInfo struct {
	Remote, Local netip.AddrPort // those of the PROXY header, if there was one
	ListenPort    uint16
	TLS           *tls.ConnectionState // nil: cleartext
	// Migrated is set for QUIC, whose client may leave Remote. It implements Peer.
	Migrated func() (peer netip.Addr, admitted bool)

	mu      sync.Mutex // guards the fields below
	ended   bool
	cleanup []func()
}

// Peer returns the client's latest validated address, and whether the service has admitted it there.
func (c *ConnInfo) Peer() (peer netip.Addr, admitted bool) {
	if c.Migrated != nil {
		return c.Migrated()
	}
	return c.Remote.Addr(), true
}

// AtEnd arranges for f to be called when the connection ends, or calls it now if it has ended.
func (c *ConnInfo) AtEnd(f func()) {
	c.mu.Lock()
	ended := c.ended
	if !ended {
		c.cleanup = append(c.cleanup, f)
	}
	c.mu.Unlock()
	if ended {
		f()
	}
}

// End must be called by the listener when the connection has ended, in whatever way.
func (c *ConnInfo) End() {
	c.mu.Lock()
	cleanup := c.cleanup
	c.ended, c.cleanup = true, nil
	c.mu.Unlock()
	for _, f := range cleanup {
		f()
	}
}
