package l7

import (
	"time"

	"example.com/fwd/internal/admin"
)

// lossMemory is how long a service stays degraded after its access log has lost an entry.
const lossMemory = 10 * time.Second

// Weaknesses returns, by service, what was amiss at the latest maintenance. It never waits.
func (t *Tier) Weaknesses() map[string][]admin.Reason { return *t.weaknesses.Load() }

func (t *Tier) noteWeaknessesLocked(now time.Time) {
	found := map[string][]admin.Reason{}
	for name, s := range t.services {
		if reasons := s.weaknesses(t.listeners, now); reasons != nil {
			found[name] = reasons
		}
	}
	t.weaknesses.Store(&found)
}

func (s *service) weaknesses(listeners map[socketKey]*serviceListener, now time.Time) (found []admin.Reason) {
	add := func(code, format string, args ...any) { found = append(found, admin.Weakness(code, format, args...)) }
	for _, socket := range s.sockets() {
		if l := listeners[socket]; l != nil {
			if err := l.Err(); err != nil {
				add("not_accepting", "cannot accept connections at %s: %v; if descriptors ran out, raise the limit or lower max_connections", socket, err)
			}
		}
	}
	if s.certificates != nil {
		found = append(found, s.certificates.Reasons(now)...)
	}
	if s.log.LostSince(now.Add(-lossMemory)) {
		add("access_log_lost", "the access log loses entries; see that its reader runs, or its disk has room")
	}
	return found
}
