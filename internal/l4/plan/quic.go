package plan

import (
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/worker/snapshot"
)

// addQUIC gives the listeners that route by connection ID their map from server ID to backend. A
// retired listener gets none, because it must get no new flows.
func (p *Planner) addQUIC(snap *snapshot.Snapshot, plan *Plan) {
	servers := map[string][]quiclb.Server{}
	for m := range plan.members {
		if m.ServerID.Len() != 0 && m.State != pool.Ended {
			servers[m.Pool] = append(servers[m.Pool], quiclb.Server{ID: m.ServerID, Backend: m.ID})
		}
	}
	directories := make(map[string]quiclb.Directory, len(servers))
	for name, list := range servers {
		directories[name] = quiclb.NewDirectory(list)
	}
	for l := range p.listeners.all {
		if l.service.QUIC != nil && !l.retired {
			snap.Listeners[l.id].QUIC = &snapshot.QUIC{Decoder: l.service.QUIC, Servers: directories[l.pool]}
		}
	}
}
