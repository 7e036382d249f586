package upstream

import (
	"slices"
	"time"

	"example.com/fwd/internal/wire/httpmsg"
)

// NTLM and Negotiate log in a connection, not a request. A connection that a call with an
// Owner has used is therefore private: it serves that client connection alone, and ends with
// it. It outlasts idle_timeout and max_age, which could otherwise cut a handshake in two.

// spareAfter is how long a connection must have been idle to be closed for a request that
// needs its place or its descriptor. The next step of a login's handshake comes sooner.
const spareAfter = time.Second

// admitOwner makes room for a client's private connections, until the client has gone.
func (p *ConnPool) admitOwner(owner *httpmsg.ConnInfo) {
	p.mu.Lock()
	_, known := p.private[owner]
	if !known {
		p.private[owner] = nil
	}
	p.mu.Unlock()
	if !known {
		owner.AtEnd(func() { p.removeOwner(owner) })
	}
}

func (p *ConnPool) removeOwner(owner *httpmsg.ConnInfo) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.private[owner] {
		p.closeHTTP1Locked(c)
	}
	delete(p.private, owner)
	for _, c := range p.http2Conns {
		c.draining = c.draining || c.owner == owner
	}
	p.closeDrainedHTTP2Locked()
}

// orphanedLocked reports whether a connection of this owner, which may be nil, has lost its client.
func (p *ConnPool) orphanedLocked(owner *httpmsg.ConnInfo) bool {
	_, present := p.private[owner]
	return owner != nil && !present
}

// takePrivateLocked returns the owner's most recently used idle connection, or nil.
func (p *ConnPool) takePrivateLocked(owner *httpmsg.ConnInfo) *http1Conn {
	idle := p.private[owner]
	if len(idle) == 0 {
		return nil
	}
	c := idle[len(idle)-1]
	p.private[owner] = slices.Delete(idle, len(idle)-1, len(idle))
	return c
}

func (p *ConnPool) closeIdlePrivate(shouldClose func(created, lastUsed time.Time) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for owner, idle := range p.private {
		p.private[owner] = p.closeAmongLocked(idle, shouldClose)
	}
	for _, c := range p.http2Conns {
		if c.owner != nil && c.streams == 0 && shouldClose(c.created, c.lastUsed) {
			c.draining = true
		}
	}
	p.closeDrainedHTTP2Locked()
}
