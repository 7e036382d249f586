package admin

import (
	"slices"
	"strings"
)

// BackendStates lists the values of Backend.State, the most severe first.
var BackendStates = []string{"down", "ejected", "draining", "drained", "standby", "up"}

// StateWithReason returns the state, followed by the reason for a drain.
func (b *Backend) StateWithReason() string {
	if b.DrainReason != "" {
		return b.State + " (" + b.DrainReason + ")"
	}
	return b.State
}

// ServingCount counts the backends that take new flows.
func (p *Pool) ServingCount() (n int) {
	for i := range p.Backends {
		if p.Backends[i].EffectiveWeight > 0 {
			n++
		}
	}
	return n
}

// ComputeShares sets each backend's Share. Except in the tunnel modes and http, a listener
// uses only the backends of its own address family, so each family adds up to 1.
func (s *Status) ComputeShares() {
	byFamily := map[string]bool{}
	for _, service := range s.Services {
		if slices.Contains([]string{"nat", "fullnat", "dsr"}, service.Mode) {
			byFamily[service.Pool] = true
		}
	}
	for _, pool := range s.Pools {
		inIPv6Group := func(b *Backend) bool { return byFamily[pool.Name] && strings.Count(b.Address, ":") > 1 }
		sums := map[bool]float64{}
		for i := range pool.Backends {
			sums[inIPv6Group(&pool.Backends[i])] += pool.Backends[i].EffectiveWeight
		}
		for i := range pool.Backends {
			if b := &pool.Backends[i]; b.EffectiveWeight > 0 {
				b.Share = b.EffectiveWeight / sums[inIPv6Group(b)]
			}
		}
	}
}
