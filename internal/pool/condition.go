package pool

import "time"

// Condition describes a pool to those who judge whether its services are well.
type Condition struct {
	// Each listener chooses among one of these groups. Tunnel has both families.
	IPv4, IPv6, Tunnel GroupCondition
	// Unresolved counts the DNS names whose addresses are unknown or stale.
	Unresolved int
	// Held counts the backends that could serve again, and wait for the operator.
	Held int
	// Incomplete is set while addresses are left out for lack of room.
	Incomplete bool
	// Spread is how much later one node's checks may notice a change than another's.
	Spread time.Duration
}

// GroupCondition counts the backends that a listener chooses among.
type GroupCondition struct {
	Members int
	// Serving counts those that take new flows. Of these, Passing are healthy by this node's
	// own checks, whatever the fleet says, and Unchecked await their first check.
	Serving, Passing, Unchecked int
	// Awaited counts those that take no flows before their first check.
	Awaited int
	// Down counts those that are down or ejected, here or by the fleet's vote, and not drained.
	Down  int
	Panic bool
	// CutOff is set for a family in which too few primaries pass this node's own checks.
	CutOff bool
	// Misses is set if one is silent here, and up for a peer that could carry its flows. Lost is set
	// once that has lasted for Spread, so that the peer is not just slower to see it die.
	Misses, Lost bool
}

// Conditions describes the pools of the file.
func (m *Manager) Conditions() map[string]Condition {
	m.mu.Lock()
	defer m.mu.Unlock()
	conditions := make(map[string]Condition, len(m.pools))
	for name, p := range m.pools {
		if !p.removed {
			m.refreshLocked(p) // or the last backend's failure would show before the panic that it causes
			conditions[name] = m.conditionLocked(p)
		}
	}
	return conditions
}

func (m *Manager) conditionLocked(p *pool) Condition {
	var spread time.Duration
	if h := p.config.Health; h != nil {
		spread = h.Interval + time.Duration(max(h.Fall, h.Rise))*h.Jitter + h.Timeout
	}
	var groups [groupCount]GroupCondition
	for g := range groups {
		groups[g].Panic = p.groups[g].panicking
	}
	for _, mem := range p.members {
		if mem.removed {
			continue
		}
		failsHere := mem.checks.state == down || mem.ejection.active()
		isDown := (failsHere || mem.healthKnown() && !mem.healthy()) && m.drainCauseLocked(mem) == ""
		for _, g := range [...]int{mem.family(), bothFamilies} {
			c := &groups[g]
			c.Members++
			if isDown {
				c.Down++
			}
			if !mem.healthKnown() && m.drainCauseLocked(mem) == "" && !mem.held {
				c.Awaited++
			}
			if mem.missed {
				c.Misses, c.Lost = true, c.Lost || time.Since(mem.checks.diedAt) >= spread
			}
			if !mem.selectedIn[g] {
				continue
			}
			c.Serving++
			switch {
			case failsHere:
			case mem.checks.state == up || mem.healthCheck() == nil:
				c.Passing++
			default:
				c.Unchecked++
			}
		}
	}
	for f, r := range m.reachLocked(p) {
		groups[f].CutOff = !r.works
	}
	c := Condition{IPv4: groups[ipv4], IPv6: groups[ipv6], Tunnel: groups[p.tunnelGroup()], Incomplete: p.outOfIDs, Spread: spread}
	for _, s := range p.sources {
		if s.resolving() || s.problem != "" {
			c.Unresolved++
		}
	}
	c.Held = count(p.members, func(mem *member) bool { return mem.held && mem.healthy() && m.drainCauseLocked(mem) == "" })
	return c
}
