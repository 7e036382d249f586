package config

import (
	"fmt"
	"slices"

	"example.com/fwd/internal/policy/balance"
)

// checkTracking refuses, for tracking: on_change, whatever needs a flow for every connection.
func (s *draftService) checkTracking(p *draftPool) {
	refuse := func(cause, remedy string, args ...any) {
		s.tracking.invalid("cannot work "+fmt.Sprintf(cause, args...), remedy+", or set tracking to always")
	}
	limited := slices.IndexFunc(p.Backends, func(b Backend) bool { return b.MaxConnections > 0 })
	switch {
	case s.Tracking != TrackOnChange:
	case p.Policy != "" && p.Policy != balance.PolicyMaglev && p.Policy != balance.PolicySourceHash:
		refuse("with policy %s of pool %s, whose choices only a flow can remember", "use maglev or source_hash", p.Policy, quote(p.Name))
	case p.Persistence != nil:
		refuse("with the persistence of pool %s, which must see every new connection", "use the policy source_hash instead", quote(p.Name))
	case limited >= 0:
		refuse("with max_connections of backend %s, which must count every connection", "remove that limit", quote(p.Backends[limited].Name))
	case len(s.quic) > 0:
		refuse("with quic, which routes through the flow table", "remove quic")
	}
}
