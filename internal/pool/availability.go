package pool

// Availability says whether a pool is worth sending traffic to. Higher is better.
type Availability uint8

// The levels of availability.
const (
	Unavailable Availability = iota // no backend that may take new flows is healthy
	Unchecked                       // none is known to be healthy, but one awaits its first check
	Available
)

// Availability rates a pool for a listener that can use the given address families. It
// ignores the panic threshold, since panic makes no backend healthy.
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
