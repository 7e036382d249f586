package l7

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l7/proxy"
)

// lossMemory is how long a service stays degraded after its access log has lost an entry.
const lossMemory = 10 * time.Second

// weaknesses is the result of one maintenance.
type weaknesses struct {
	byService map[string][]admin.Reason
	losses    map[*proxy.AccessLog]logLosses
}

type logLosses struct {
	count  uint64
	latest time.Time
}

// Weaknesses returns, by service, what was amiss at the latest maintenance. It never waits.
func (t *Tier) Weaknesses() map[string][]admin.Reason {
	if found := t.weaknesses.Load(); found != nil {
		return found.byService
	}
	return nil
}

func (t *Tier) findWeaknesses(now time.Time) {
	t.mu.Lock()
	services, listeners := slices.Collect(maps.Values(t.services)), maps.Clone(t.listeners)
	t.mu.Unlock()
	before := cmp.Or(t.weaknesses.Load(), &weaknesses{})
	found := weaknesses{map[string][]admin.Reason{}, map[*proxy.AccessLog]logLosses{}}
	for _, s := range services {
		reasons, losses := s.weaknesses(listeners, now), before.losses[s.log]
		if lost := s.log.Lost(); lost != losses.count {
			losses = logLosses{lost, now}
		}
		if now.Sub(losses.latest) < lossMemory {
			reasons = append(reasons, admin.Weakness("access_log_lost", "the access log loses entries; see that its reader runs, or its disk has room"))
		}
		if losses.count > 0 {
			found.losses[s.log] = losses
		}
		if reasons != nil {
			found.byService[s.config.Name] = reasons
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
	if s.certificates == nil {
		return found
	}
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
	return found
}
