package flowsync

import (
	"net/netip"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// Resolved is notices with this node's IDs. No plan but the one that it asks
// for may be published between Place and Release.
type Resolved struct {
	Messages   []flowrecord.SyncMessage
	Unresolved int
	// NeedsPlan is set if the workers have yet to hear of some backend.
	NeedsPlan bool

	holds map[backendKey]pool.Hold
}

type backendKey struct {
	pool    string
	address netip.AddrPort
}

// Resolve finds each flow's listener and backend by their addresses. It reuses notices.
func Resolve(messages []flowrecord.SyncMessage, current *plan.Plan, pools *pool.Manager) *Resolved {
	p := &Resolved{Messages: messages[:0], holds: map[backendKey]pool.Hold{}}
	for i := range messages {
		if m := &messages[i]; m.Op.Ends() || p.resolve(m, current, pools) {
			p.Messages = append(p.Messages, *m)
		} else {
			p.Unresolved++
		}
	}
	return p
}

func (p *Resolved) resolve(m *flowrecord.SyncMessage, current *plan.Plan, pools *pool.Manager) bool {
	listener, name, ok := current.ListenerForReplica(&m.Key, m.Mode)
	if !ok {
		return false
	}
	key := backendKey{name, netip.AddrPortFrom(m.BackendAddr.IP(), m.BackendPort)}
	hold, ok := p.holds[key]
	if !ok {
		if hold, ok = pools.Hold(name, key.address); !ok {
			return false
		}
		p.holds[key], p.NeedsPlan = hold, p.NeedsPlan || !hold.Placed
	}
	m.Service, m.Backend = listener, hold.ID
	return true
}

// Release lets the pools forget the backends that got no flow.
func (p *Resolved) Release() {
	for _, hold := range p.holds {
		hold.Release()
	}
}
