package plan

import (
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/worker/snapshot"
)

// addQUIC gives the listeners that route by connection ID their map from server ID to backend. A
// retired listener gets none, because it must get no new flows.
func (p *Planner) addQUIC(snap *snapshot.Snapshot, plan *Plan) {
	directories := map[string]quiclb.Directory{}
	for m := range plan.members {
		if m.ServerID.Len() != 0 && m.State != pool.Ended {
			directories[m.Pool] = directories[m.Pool].Add(m.ServerID, m.ID)
		}
	}
	for l := range p.listeners.all {
		if l.service.QUIC != nil && !l.retired {
			snap.Listeners[l.id].QUIC = &snapshot.QUIC{Decoder: l.service.QUIC, Servers: directories[l.pool]}
		}
	}
}
