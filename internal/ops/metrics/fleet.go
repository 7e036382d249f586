package metrics

import "example.com/fwd/internal/admin"

func (s familySet) fleet(f *admin.Fleet) {
	if f == nil {
		return
	}
	s.boolGauge("fwd_fleet_caught_up", "Whether the node has caught up with its peers, or has waited long enough.", nil, f.CaughtUp)
	s.gauge("fwd_fleet_copied_flows", "Flows in the table that other nodes carry.", nil, float64(f.CopiedFlows))
	s.counterVec("fwd_fleet_notices_total", "Notices of flows from peers (in) and to them (out).", nil, "direction", nil, map[string]uint64{"in": f.NoticesIn, "out": f.NoticesOut})
	s.counterVec("fwd_fleet_refused_flows_total", "Peers' flows that were not copied, by reason.", nil, "reason", nil, f.RefusedFlows)
	s.counter("fwd_fleet_overruns_total", "Times that a peer fell too far behind and had to start over.", nil, f.Overruns)
	s.counter("fwd_fleet_rejected_total", "Connections and reports that were unauthentic, stale or of another version.", nil, f.Rejected)
	for _, peer := range f.Peers {
		l := labels{}.with("peer", peer.Address)
		s.boolGauge("fwd_fleet_peer_up", "Whether a peer's reports arrive.", l, peer.State == admin.PeerAlive)
		if peer.Flows != admin.FlowsOff {
			s.boolGauge("fwd_fleet_peer_flows_current", "Whether this node has a peer's flows and follows them; absent unless they are shared.", l, peer.Flows == admin.FlowsCurrent)
		}
		s.boolGauge("fwd_fleet_peer_config_differs", "Whether a peer has other pools or services.", l, peer.ConfigDiffers)
		s.boolGauge("fwd_fleet_peer_tables_differ", "Whether a peer has other Maglev tables.", l, peer.TablesDiffer)
	}
}
