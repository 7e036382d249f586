package admin

import (
	"errors"
	"fmt"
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

// CheckServing returns why the node cannot serve traffic, or nil. One pool without a backend
// is not a reason: every node would report the same, and the other services would go down with
// it.
func (s *Status) CheckServing() error {
	for _, link := range s.Interfaces {
		if link.Fault != "" {
			return errors.New(link.Fault)
		}
		if !link.Up {
			return fmt.Errorf("interface %s is down", link.Name)
		}
	}
	serves := map[string]bool{"": true} // a service need not have a pool of its own
	for _, pool := range s.Pools {
		serves[pool.Name] = pool.ServingCount() > 0
	}
	if !slices.ContainsFunc(s.Services, func(service Service) bool { return !service.Removed && serves[service.Pool] }) {
		return errors.New("no service has a backend that takes new flows")
	}
	return nil
}
