package pool

// Fitness is whether a pool is worth sending traffic to. More is better.
type Fitness uint8

// The degrees of fitness.
const (
	Unfit     Fitness = iota // no backend that may take new flows is healthy
	Unchecked                // none is known to be, but one awaits its first check
	Fit
)

// Fitness judges a pool for a listener that can use the given families. Panic
// does not count: it makes no backend healthy.
func (m *Manager) Fitness(name string, use4, use6 bool) Fitness {
	m.mu.Lock()
	defer m.mu.Unlock()
	p, best := m.pools[name], Unfit
	if p == nil {
		return best
	}
	for _, mem := range p.members {
		switch usable := [...]bool{ipv4: use4, ipv6: use6}; {
		case !usable[mem.family()] || mem.checks.verdict == down || mem.ejection.active() || m.drainCause(mem) != "":
		case mem.checks.verdict == up || p.config.Health == nil:
			return Fit
		default:
			best = Unchecked
		}
	}
	return best
}
