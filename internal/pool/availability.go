package pool

// Availability is whether a pool is worth sending traffic to. More is better.
type Availability uint8

// The degrees of fitness.
const (
	Unavailable Availability = iota // no backend that may take new flows is healthy
	Unchecked                       // none is known to be, but one awaits its first check
	Available
)

// Availability judges a pool for a listener that can use the given families. Panic
// does not count: it makes no backend healthy.
func (m *Manager) Availability(name string, use4, use6 bool) Availability {
	m.mu.Lock()
	defer m.mu.Unlock()
	p, best := m.pools[name], Unavailable
	if p == nil {
		return best
	}
	for _, mem := range p.members {
		switch usable := [...]bool{ipv4: use4, ipv6: use6}; {
		case !usable[mem.family()] || mem.checks.state == down || mem.ejection.active() || m.drainCauseLocked(mem) != "":
		case mem.checks.state == up || p.config.Health == nil:
			return Available
		default:
			best = Unchecked
		}
	}
	return best
}
