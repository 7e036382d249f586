package l7

import (
	"strings"
	"time"

	"example.com/fwd/internal/admin"
)

// lossMemory is how long a service stays degraded after its access log has lost an entry.
const lossMemory = 10 * time.Second

// Weaknesses returns, by service, what was amiss at the latest maintenance. It never waits.
func (t *Tier) Weaknesses() map[string][]admin.Reason { return *t.weaknesses.Load() }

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
		if err := s.certificates.Err(); err != nil {
			add("certificate", "a changed certificate is unusable, so a restart would fail: %v", err)
		}
		// Neither makes the service failing: an ACME server must still reach it.
		for _, c := range s.certificates.Status() {
			if names := strings.Join(c.Names, ", "); c.NotAfter.IsZero() {
				add("certificate", "ACME has not issued the certificate for %s yet; if that lasts, see the log", names)
			} else if now.After(c.NotAfter) {
				add("certificate", "the certificate for %s has expired; renew it", names)
			}
		}
	}
	if s.log.LostSince(now.Add(-lossMemory)) {
		add("access_log_lost", "the access log loses entries; see that its reader runs, or its disk has room")
	}
	return found
}
