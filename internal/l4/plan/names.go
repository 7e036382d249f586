package plan

import (
	"cmp"
	"slices"

	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// These methods give a plan's IDs the names that the configuration has for them. They are safe
// for concurrent use.

// Listener names a flow's listener. It fails if the ID is unknown, or now belongs to a listener
// that does not cover the flow's key.
func (p *Plan) Listener(id uint16, key *packet.Tuple) (SavedListener, bool) {
	saved := p.HostState.Saved.Listeners
	at, found := slices.BinarySearchFunc(saved, id, func(s SavedListener, id uint16) int { return cmp.Compare(s.ID, id) })
	if !found || !p.Snapshot.Listeners[id].Covers(key) {
		return SavedListener{}, false
	}
	return saved[at], true
}

// Member returns nil unless the ID is that of a member with this address.
func (p *Plan) Member(id uint32, addr packet.Addr) *pool.Member {
	if m := p.member(id); m != nil && m.Addr == addr.IP() {
		return m
	}
	return nil
}

// HasService reports whether a service is configured, or still has flows.
func (p *Plan) HasService(service string) bool {
	return slices.ContainsFunc(p.HostState.Saved.Listeners, func(l SavedListener) bool { return l.Service == service })
}

// ListenerForReplica finds the listener that can carry another node's flow, and returns its ID
// and pool. The listener may be one that is draining.
func (p *Plan) ListenerForReplica(key *packet.Tuple, mode snapshot.ForwardingMode) (id uint16, pool string, ok bool) {
	l := p.Snapshot.Addresses.ListenerWithMode(key, mode)
	if l == nil {
		return 0, "", false
	}
	saved, ok := p.Listener(l.ID, key)
	return saved.ID, saved.Pool, ok
}
