package plan

import (
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/packet"
)

// Names says what a plan's IDs stand for. It is for any goroutine.
type Names struct {
	Plan      *Plan
	listeners map[uint16]ListenerName
}

// ListenerName is what the file called a listener.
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

// Listener names the listener of a flow. It fails if the ID is not, or no
// longer, that of one which the flow could belong to.
func (n Names) Listener(id uint16, key *packet.Tuple) (ListenerName, bool) {
	if name, ok := n.listeners[id]; ok && n.Plan.Snapshot.Listeners[id].Covers(key) {
		return name, true
	}
	return ListenerName{}, false
}

// Member returns nil unless the ID is that of a member with this address.
func (n Names) Member(id uint32, addr packet.Addr) *pool.Member {
	if members := n.Plan.view.Members; int(id) < len(members) && members[id] != nil && members[id].Addr == addr.IP() {
		return members[id]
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
func (n Names) Members(yield func(*pool.Member) bool) { n.Plan.members(yield) }
