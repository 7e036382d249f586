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

// IsDown includes an ejection.
func (b *Backend) IsDown() bool { return b.State == "down" || b.State == "ejected" }

// Fault says how the backend has lately failed clients, whatever its checks say. It is empty if it has not.
func (b *Backend) Fault() string {
	if b.Problem == "" && b.HTTP != nil && b.HTTP.Failing {
		return "requests fail, the last with: " + b.HTTP.LastFailure.Reason
	}
	return b.Problem
}

// AtFault reports whether the backend is down, or fails clients.
func (b *Backend) AtFault() bool { return b.IsDown() || b.Fault() != "" }

// Severity ranks how much an operator needs to see a backend. It is 0 for one that serves or stands by as planned.
func (b *Backend) Severity() int {
	switch {
	case b.IsDown():
		return 3
	case b.AtFault():
		return 2
	case b.Held, b.State == "draining", b.State == "drained":
		return 1
	}
	return 0
}

// StateReason says why the backend is in its state. A check does not explain an ejection, a drain or a hold.
func (b *Backend) StateReason() string {
	var reasons []string
	checkExplains := b.LastCheck != nil && !b.LastCheck.OK
	if last := len(b.Transitions) - 1; last >= 0 && (b.State == "ejected" || b.DrainReason != "" || b.Held || b.State == "down" && !checkExplains) {
		reasons = append(reasons, b.Transitions[last].Reason)
	}
	if b.LastCheck != nil {
		reasons = append(reasons, b.LastCheck.Reason)
	}
	if reasons == nil {
		return "unchecked"
	}
	return strings.Join(reasons, "; ")
}

// Errors counts the requests and handshakes that failed at the backend.
func (b *Backend) Errors() (n uint64) {
	if b.HTTP != nil {
		n = b.HTTP.Failures
	}
	if b.Handshakes != nil {
		n += b.Handshakes.Failed
	}
	return n
}

// Errors counts the responses with a status of 5xx, or the handshakes that failed.
func (s *Service) Errors() uint64 {
	if s.HTTP != nil {
		return s.HTTP.Responses["5xx"]
	} else if s.Handshakes != nil {
		return s.Handshakes.Failed
	}
	return 0
}

// PoolNames lists the service's pool and those of its routes.
func (s *Service) PoolNames() (names []string) {
	if s.Pool != "" {
		names = append(names, s.Pool)
	}
	if p := s.Proxy(); p != nil {
		for _, route := range p.Routes {
			for _, pool := range route.Pools {
				names = append(names, pool.Name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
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

// ComputeShares sets each backend's Share. Except in the tunnel and proxy modes, a listener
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
