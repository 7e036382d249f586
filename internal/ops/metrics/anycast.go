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
		l := labels{}.with("peer", session.Peer.String()).with("asn", strconv.FormatUint(uint64(session.ASN), 10))
		s.boolGauge("fwd_bgp_session_up", "Whether a BGP session is established.", l, session.Established())
		s.gauge("fwd_bgp_session_routes", "Routes that a router has been sent.", l, float64(session.Routes))
		if session.Established() {
			s.gauge("fwd_bgp_session_established_timestamp_seconds", "When a BGP session came up.", l, float64(session.EstablishedAt.Unix()))
		}
	}
}
