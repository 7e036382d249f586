package plan

import (
	"cmp"
	"slices"

	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// ListenerForReplica finds the listener that can carry another node's flow, and its
// pool. That may be one that is draining.
func (p *Plan) ListenerForReplica(key *packet.Tuple, mode snapshot.ForwardingMode) (id uint16, pool string, ok bool) {
	l := p.Snapshot.Addresses.ListenerWithMode(key, mode)
	if l == nil {
		return 0, "", false
	}
	saved := p.HostState.Saved.Listeners
	at, _ := slices.BinarySearchFunc(saved, l.ID, func(s savedListener, id uint16) int { return cmp.Compare(s.ID, id) })
	return l.ID, saved[at].Pool, true
}
