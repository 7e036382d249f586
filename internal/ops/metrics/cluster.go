package metrics

import (
	"strconv"

	"example.com/fwd/internal/admin"
)

func (s familySet) anycast(status *admin.Status) {
	s.boolGauge("fwd_node_drained", "Whether `fwd drain --node` is in force.", nil, status.Node.Drained)
	if status.BGP == nil {
		return
	}
	const addresses, help = "fwd_bgp_addresses", "Listen addresses, by whether they are announced."
	s.gauge(addresses, help, labels{}.with("state", "announced"), float64(len(status.BGP.Announced)))
	s.gauge(addresses, help, labels{}.with("state", "withheld"), float64(len(status.BGP.Withheld)))
	for _, session := range status.BGP.Sessions {
		l := labels{}.with("peer", session.Name()).with("asn", strconv.FormatUint(uint64(session.ASN), 10))
		s.boolGauge("fwd_bgp_session_up", "Whether a BGP session is established.", l, session.Established())
		s.taggedFields(l, &session)
		if session.BFD != "" {
			s.boolGauge("fwd_bgp_bfd_up", "Whether BFD with a router is up; absent if it is off.", l, session.BFD == admin.BFDUp)
		}
		if session.Established() {
			s.gauge("fwd_bgp_session_established_timestamp_seconds", "When a BGP session came up.", l, float64(session.EstablishedAt.Unix()))
		}
	}
}

func (s familySet) fleet(f *admin.Fleet) {
	if f == nil {
		return
	}
	s.taggedFields(nil, f)
	s.counterVec("fwd_fleet_notices_total", "Notices of flows from peers (in) and to them (out).", nil, "direction", nil, map[string]uint64{"in": f.NoticesIn, "out": f.NoticesOut})
	s.counterVec("fwd_fleet_refused_flows_total", "Peers' flows that were not copied, by reason.", nil, "reason", nil, f.RefusedFlows)
	for _, peer := range f.Peers {
		l := labels{}.with("peer", peer.Address)
		s.boolGauge("fwd_fleet_peer_up", "Whether a peer's reports arrive.", l, peer.State == admin.PeerAlive)
		if peer.Flows != admin.FlowSyncOff {
			s.boolGauge("fwd_fleet_peer_flows_current", "Whether this node has a peer's flows and follows them; absent unless they are shared.", l, peer.Flows == admin.FlowSyncCurrent)
		}
		s.taggedFields(l, &peer)
	}
}

func (s familySet) etcd(etcd *admin.Etcd) {
	if etcd == nil {
		return
	}
	s.boolGauge("fwd_etcd_connected", "Whether the node is watching etcd.", nil, etcd.Endpoint != "")
	s.taggedFields(nil, etcd)
	s.boolGauge("fwd_etcd_version_refused", "Whether the node has refused the newest version.", nil, etcd.Refusal != "")
}
