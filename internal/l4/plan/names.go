package plan

import (
	"cmp"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// Names maps a plan's IDs to what the configuration calls them. It is safe for concurrent use.
type Names struct {
	plan      *Plan
	listeners map[uint16]ListenerName
}

// ListenerName identifies a listener in the configuration's terms.
type ListenerName struct {
	Service, Pool string
	Mode          config.Mode
}

// Names indexes the plan.
func (p *Plan) Names() Names {
	n := Names{p, map[uint16]ListenerName{}}
	for _, l := range p.HostState.Saved.Listeners {
		n.listeners[l.ID] = ListenerName{l.Service, l.Pool, l.Mode}
	}
	return n
}

// Listener names a flow's listener. It fails if the ID is unknown, or now belongs to a listener
// that does not cover the flow's key.
func (n Names) Listener(id uint16, key *packet.Tuple) (ListenerName, bool) {
	if name, ok := n.listeners[id]; ok && n.plan.Snapshot.Listeners[id].Covers(key) {
		return name, true
	}
	return ListenerName{}, false
}

// Member returns nil unless the ID is that of a member with this address.
func (n Names) Member(id uint32, addr packet.Addr) *pool.Member {
	if m := n.plan.member(id); m != nil && m.Addr == addr.IP() {
		return m
	}
	return nil
}

// HasService reports whether a service is configured, or still has flows.
func (n Names) HasService(service string) bool {
	for _, l := range n.listeners {
		if l.Service == service {
			return true
		}
	}
	return false
}

// Members yields the members of all pools.
func (n Names) Members(yield func(*pool.Member) bool) { n.plan.members(yield) }

// ListenerForReplica finds the listener that can carry another node's flow, and returns its ID
// and pool. The listener may be one that is draining.
func (p *Plan) ListenerForReplica(key *packet.Tuple, mode snapshot.ForwardingMode) (id uint16, pool string, ok bool) {
	l := p.Snapshot.Addresses.ListenerWithMode(key, mode)
	if l == nil {
		return 0, "", false
	}
	saved := p.HostState.Saved.Listeners
	at, _ := slices.BinarySearchFunc(saved, l.ID, func(s savedListener, id uint16) int { return cmp.Compare(s.ID, id) })
	return l.ID, saved[at].Pool, true
}
