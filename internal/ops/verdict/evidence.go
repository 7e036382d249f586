package verdict

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/worker/workerio"
)

const (
	sampleInterval = 500 * time.Millisecond
	// refusalMemory is how long a service stays degraded after it has turned some clients away.
	refusalMemory = 10 * time.Second
)

// Evidence is what the clients' own traffic shows. Anybody can send traffic that fails, so it never
// withdraws a route or takes a backend out.
type Evidence struct {
	Services map[ServiceFamily][]admin.Reason
	Backends BackendProblems
}

// ServiceFamily is a service's listeners of one family. A proxy service has bothFamilies.
type ServiceFamily struct {
	service string
	family  family
}

type listenerKey struct {
	service string
	listen  config.Listen
}

// Witness draws Evidence from the counters. The zero value is ready for use, by the control loop.
type Witness struct {
	evidence  Evidence
	sampledAt time.Time

	handshakes streaks[listenerKey, workerio.Traffic]
	admissions streaks[listenerKey, struct{}]
	requests   streaks[string, map[string]uint64]
	hangUps    streaks[string, struct{}]
	backends   backendWitness
	turnedAway map[listenerKey]time.Time
}

// Evidence reads the counters, unless it has just done so.
func (w *Witness) Evidence(packets l4.Tallies, http iter.Seq2[*config.Service, proxy.Outcomes], now time.Time) Evidence {
	if now.Sub(w.sampledAt) < sampleInterval {
		return w.evidence
	}
	w.sampledAt, w.evidence = now, Evidence{Services: map[ServiceFamily][]admin.Reason{}}
	w.handshakes.nextRound()
	w.admissions.nextRound()
	w.requests.nextRound()
	w.hangUps.nextRound()
	if w.turnedAway == nil {
		w.turnedAway = map[listenerKey]time.Time{}
	}
	maps.DeleteFunc(w.turnedAway, func(_ listenerKey, at time.Time) bool { return now.Sub(at) > refusalMemory })
	w.evidence.Backends = w.backends.read(packets, w.readListeners(packets.Listeners()), now)
	for service, outcomes := range http {
		w.readProxy(service, outcomes)
	}
	return w.evidence
}

func (w *Witness) add(of ServiceFamily, reason admin.Reason) {
	w.evidence.Services[of] = append(w.evidence.Services[of], reason)
}

// reached counts the signs that a client has heard from a backend. Without a flow, any packet
// that is no SYN is one.
func reached(t workerio.Traffic, s *config.Service) uint64 {
	n := t.Attempts[workerio.Completed] + t.Attempts[workerio.Aborted]
	if s.Tracking == config.TrackOnChange {
		n += t.PacketsIn - min(t.Attempts[workerio.SYN], t.PacketsIn)
	}
	return n
}

// readListeners returns a TCP service of each pool whose backends deserve a look.
func (w *Witness) readListeners(tallies iter.Seq[plan.Tally]) (suspect map[string]*config.Service) {
	type failure struct {
		reason admin.Reason
		began  time.Time
	}
	suspect = map[string]*config.Service{}
	failures, servedAt := map[ServiceFamily][]failure{}, map[ServiceFamily]time.Time{}
	for t := range tallies {
		key, of := listenerKey{t.Service.Name, t.Listen}, ServiceFamily{t.Service.Name, familyOf(t.Listen.Addr)}
		w.readAdmissions(key, of, t.Attempts[workerio.TurnedAway], t.Flows, t.TurnedAwayFor)
		if t.Service.Protocol != config.TCP {
			continue
		}
		s := w.handshakes.of(key)
		if failing := s.update(t.Attempts[workerio.SYN], reached(t.Traffic, t.Service), t.Traffic, w.sampledAt); failing {
			reason := admin.Failure("handshakes_fail", "no client's handshake with %s completes: %s", t.Listen, likelyCause(t.Service.Mode, t.Minus(s.before)))
			failures[of] = append(failures[of], failure{reason, s.began})
		} else if s.servedAt.After(servedAt[of]) {
			servedAt[of] = s.servedAt
		}
		if w.sampledAt.Sub(s.grew) <= streakLife || w.sampledAt.Sub(s.servedAt) <= streakLife {
			suspect[t.Service.Pool] = t.Service
		}
	}
	for of, list := range failures {
		for _, f := range list {
			if w.sampledAt.Sub(servedAt[of]) <= streakLife && servedAt[of].After(f.began) { // another of its listeners works
				f.reason.State = admin.Degraded
			}
			w.add(of, f.reason)
		}
	}
	return suspect
}

func likelyCause(mode config.Mode, during workerio.Traffic) string {
	refused, answered := during.Attempts[workerio.Refused], during.Attempts[workerio.Answered]
	switch {
	case refused > answered:
		return "the backend refuses the connection; start its server, or correct its port"
	case answered > 0:
		return "the backend answers, but that does not seem to reach the clients; check this host's route to them, unless this is a SYN flood"
	case mode == config.ModeFullNAT:
		return "no answer comes back; probably a firewall drops the snat address, or the backend has no route to it, which `fwd doctor` shows"
	case mode == config.ModeNAT:
		return "no answer comes back; probably the backend's route to the clients bypasses this host, or a firewall drops them, which `fwd doctor` shows"
	}
	return "the backend is probably not set up for " + string(mode) + "; run `fwd backend` there, and `fwd doctor` here"
}

var remedies = map[string]string{
	"backends_full":        "every backend is at its max_connections; raise that, or add backends",
	"table_full":           "the flow table is full; raise dataplane.max_flows",
	"snat_exhausted":       "the snat ports have run out; add an address to dataplane.snat",
	"too_many_connections": "the service is at its max_connections; raise that",
	"no_descriptors":       "fwd is near its limit of open files; raise that, as with LimitNOFILE",
}

func (w *Witness) readAdmissions(key listenerKey, of ServiceFamily, turnedAway, admitted uint64, cause string) {
	if turnedAway == 0 {
		return
	}
	s := w.admissions.of(key)
	if turnedAway > s.tried {
		w.turnedAway[key] = w.sampledAt
	}
	failing := s.update(turnedAway, admitted, struct{}{}, w.sampledAt)
	switch _, recent := w.turnedAway[key]; {
	case remedies[cause] == "": // the pool's own state says that it has no backend
	case failing:
		w.add(of, admin.Failure("turning_away", "every new client is turned away: %s", remedies[cause]))
	case recent:
		w.add(of, admin.Weakness("turning_away", "some new clients are turned away: %s", remedies[cause]))
	}
}

// serverFaults are the causes for which fwd itself answers with a 5xx.
var serverFaults = map[string]string{
	"connect_failed":   "fwd cannot connect to the backends; check their servers, ports and TLS settings",
	"backend_failed":   "the backends break off or answer wrongly; check their logs, and the pool's protocol and tls",
	"response_timeout": "the backends do not answer in time; check their load, or raise the timeout",
	"backends_full":    "every backend is at its max_connections or max_requests_per_second; raise that, or add backends",
	"no_connection":    "no connection to a backend comes free; raise the pool's http.max_connections",
	"out_of_resources": "this host lacks descriptors or ports for connections to the backends; raise LimitNOFILE or ip_local_port_range",
	"too_many_active":  "a breaker is open; check the backends' load, or raise the pool's http.breakers",
	"too_many_pending": "a breaker is open; check the backends' load, or raise the pool's http.breakers",
}

func (w *Witness) readProxy(service *config.Service, o proxy.Outcomes) {
	of := ServiceFamily{service.Name, bothFamilies}
	w.readAdmissions(listenerKey{service: service.Name}, of, o.TurnedAway, o.Accepted, o.TurnedAwayFor)
	if failing := w.hangUps.of(service.Name).update(o.Faults["backend_hung_up"], o.BytesOut, struct{}{}, w.sampledAt); failing {
		w.add(of, admin.Failure("connections_fail", "the backends accept connections and close them without an answer; "+
			"check their logs, the servers behind them, and proxy_protocol and tls"))
	}
	s := w.requests.of(service.Name)
	if failing := s.update(o.Failed, o.Served, o.Faults, w.sampledAt); !failing {
		return
	}
	growth := func(cause string) uint64 { return o.Faults[cause] - s.before[cause] }
	causes := slices.Sorted(maps.Keys(serverFaults))
	if service.Mode == config.ModeTCP {
		causes = []string{"backends_full", "connect_failed", "out_of_resources"} // the others cut streams that had a backend
	}
	cause := slices.MaxFunc(causes, func(a, b string) int { return cmp.Compare(growth(a), growth(b)) })
	switch {
	case growth("no_backend") > growth(cause): // the pool's own state says so
	case service.Mode == config.ModeTCP:
		if growth(cause) > 0 {
			w.add(of, admin.Failure("connections_fail", "no client gets a backend: %s", cmp.Or(remedies[cause], serverFaults[cause])))
		}
	case growth(cause) > 0:
		w.add(of, admin.Failure("requests_fail", "every request gets a 5xx: %s", serverFaults[cause]))
	case !inMaintenance(service):
		w.add(of, admin.Failure("requests_fail", "every request gets a 5xx: the backends answer so; see their logs"))
	}
}

// against returns the evidence on a service in one family.
func (e Evidence) against(s *config.Service, f family) []admin.Reason {
	reasons := slices.Concat(e.Services[ServiceFamily{s.Name, f}], e.Services[ServiceFamily{s.Name, bothFamilies}])
	if blamed := e.Backends[s.Pool]; s.Proxy == nil && s.Protocol == config.TCP {
		for _, address := range slices.Sorted(maps.Keys(blamed))[:min(len(blamed), maxReasonsOfAKind)] {
			if is6 := strings.Count(address, ":") > 1; s.Mode.IsTunnel() || is6 == (f == ipv6) {
				reasons = append(reasons, admin.Weakness("backend_handshakes_fail", "at backend %s of pool %s, %s", address, s.Pool, blamed[address]))
			}
		}
	}
	return slices.Compact(reasons)
}
