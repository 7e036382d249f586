package flowsync

import (
	"net/netip"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// Placement is notices with this node's IDs. No plan but the one that it asks
// for may be published between Place and Release.
type Placement struct {
	Notices  []flowrecord.SyncMessage
	Unplaced int
	// NeedsPlan is set if the workers have yet to hear of some backend.
	NeedsPlan bool

	holds map[backendKey]pool.Hold
}

type backendKey struct {
	pool    string
	address netip.AddrPort
}

// Place finds each flow's listener and backend by their addresses. It reuses notices.
func Place(notices []flowrecord.SyncMessage, current *plan.Plan, pools *pool.Manager) *Placement {
	p := &Placement{Notices: notices[:0], holds: map[backendKey]pool.Hold{}}
	for i := range notices {
		if n := &notices[i]; n.Op.Ends() || p.place(n, current, pools) {
			p.Notices = append(p.Notices, *n)
		} else {
			p.Unplaced++
		}
	}
	return p
}

func (p *Placement) place(n *flowrecord.SyncMessage, current *plan.Plan, pools *pool.Manager) bool {
	listener, name, ok := current.ListenerOf(&n.Key, n.Mode)
	if !ok {
		return false
	}
	key := backendKey{name, netip.AddrPortFrom(n.BackendAddr.IP(), n.BackendPort)}
	hold, ok := p.holds[key]
	if !ok {
		if hold, ok = pools.Hold(name, key.address); !ok {
			return false
		}
		p.holds[key], p.NeedsPlan = hold, p.NeedsPlan || !hold.Placed
	}
	n.Service, n.Backend = listener, hold.ID
	return true
}

// Release lets the pools forget the backends that got no flow.
func (p *Placement) Release() {
	for _, hold := range p.holds {
		hold.Release()
	}
}
