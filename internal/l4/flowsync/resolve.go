package flowsync

import (
	"net/netip"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// Resolved is a batch of sync messages that carry this node's listener and backend IDs. Between
// Resolve and Release no plan may be published, except the one that NeedsPlan asks for.
type Resolved struct {
	Messages   []flowrecord.SyncMessage
	Unresolved int
	// NeedsPlan is set if some backend is not in the workers' snapshot yet.
	NeedsPlan bool

	holds map[backendKey]pool.Pin
}

type backendKey struct {
	pool    string
	address netip.AddrPort
}

// Resolve looks up each flow's listener and backend by address. It overwrites messages.
func Resolve(messages []flowrecord.SyncMessage, current *plan.Plan, pools *pool.Manager) *Resolved {
	r := &Resolved{Messages: messages[:0], holds: map[backendKey]pool.Pin{}}
	for i := range messages {
		m := &messages[i]
		if ok := r.resolve(m, current, pools); ok {
			r.Messages = append(r.Messages, *m)
		} else {
			r.Unresolved++
		}
	}
	return r
}

func (r *Resolved) resolve(m *flowrecord.SyncMessage, current *plan.Plan, pools *pool.Manager) bool {
	if m.Op.IsEnd() {
		return true // it needs only its key
	}
	listener, name, ok := current.ListenerForReplica(&m.Key, m.Mode)
	if !ok {
		return false
	}
	key := backendKey{name, netip.AddrPortFrom(m.BackendAddr.IP(), m.BackendPort)}
	hold, ok := r.holds[key]
	if !ok {
		hold, ok = pools.Pin(name, key.address)
		if !ok {
			return false
		}
		r.holds[key], r.NeedsPlan = hold, r.NeedsPlan || !hold.KnownToWorkers
	}
	m.Service, m.Backend = listener, hold.ID
	return true
}

// Release lets the pools forget the backends that got no flow.
func (r *Resolved) Release() {
	for _, hold := range r.holds {
		hold.Release()
	}
}
