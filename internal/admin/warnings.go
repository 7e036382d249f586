package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// certificateWarning is how long before a certificate ends the status warns of it.
	certificateWarning = 7 * 24 * time.Hour
	// maxSuspects bounds the backends that one warning names.
	maxSuspects = 3
)

// Warning is an entry at the top of `fwd status` and the dashboard: a reason of the verdict, a failing
// backend, or a certificate that ends soon. No state depends on it.
type Warning struct {
	Reason
	// Backends has a sentence for each of the first few that are at fault. A pool's are named only once.
	Backends []string `json:"backends,omitempty"`
}

// ListWarnings returns the gravest first. A service's reason has the state that it has for the
// service, though to the node it is only a weakness.
func (s *Status) ListWarnings() (warnings []Warning) {
	reasons, services := s.serviceReasons()
	for _, reason := range s.Node.Reasons {
		repeated := slices.ContainsFunc(reasons, func(r Reason) bool { return r.Code == reason.Code })
		if reason.State == Failing || !repeated {
			warnings = append(warnings, Warning{Reason: reason})
		}
	}
	unnamed := make(map[string]*Pool, len(s.Pools))
	for i := range s.Pools {
		unnamed[s.Pools[i].Name] = &s.Pools[i]
	}
	for _, reason := range reasons {
		if slices.Contains(s.Node.Reasons, reason) { // it is the node's own, such as a link that is down
			continue
		}
		var pools []*Pool
		for _, service := range services[reason] {
			for _, name := range service.PoolNames() {
				if pool := unnamed[name]; pool != nil {
					pools = append(pools, pool)
					delete(unnamed, name)
				}
			}
		}
		warning := Warning{reason, suspects(pools, reason.Text, s.At)}
		warning.Text = NameServices(services[reason]) + ": " + reason.Text
		warnings = append(warnings, warning)
	}
	slices.SortStableFunc(warnings, func(a, b Warning) int { return graverFirst(a.Reason, b.Reason) })
	return slices.Concat(warnings, s.failureWarnings(unnamed), s.certificateWarnings())
}

// failureWarnings are for backends that fail requests while their services still serve, perhaps thanks to retries.
func (s *Status) failureWarnings(pools map[string]*Pool) (warnings []Warning) {
	for i := range s.Services {
		for _, name := range s.Services[i].PoolNames() {
			if pool := pools[name]; pool != nil && slices.ContainsFunc(pool.Backends, func(b Backend) bool { return b.State == "up" && b.AtFault() }) {
				what := "requests"
				if s.Services[i].TCP != nil {
					what = "connections"
				}
				reason := Weakness("backend_failing", "service %s: some %s fail in pool %s; see its backends' logs", s.Services[i].Name, what, name)
				warnings = append(warnings, Warning{reason, suspects([]*Pool{pool}, "", s.At)})
			}
			delete(pools, name)
		}
	}
	return warnings
}

func graverFirst(a, b Reason) int {
	return slices.Index(States, b.State) - slices.Index(States, a.State)
}

// serviceReasons returns each distinct reason, the gravest first, and the services that have it.
func (s *Status) serviceReasons() (reasons []Reason, services map[Reason][]*Service) {
	services = map[Reason][]*Service{}
	for i := range s.Services {
		service := &s.Services[i]
		for _, family := range service.Families {
			for _, reason := range family.Reasons {
				known := services[reason]
				if known == nil {
					reasons = append(reasons, reason)
				}
				if known == nil || known[len(known)-1] != service {
					services[reason] = append(known, service)
				}
			}
		}
	}
	slices.SortStableFunc(reasons, graverFirst)
	return reasons, services
}

// NameServices names the first of some services, and counts the rest.
func NameServices(services []*Service) string {
	if len(services) > 1 {
		return fmt.Sprintf("service %s and %d more", services[0].Name, len(services)-1)
	}
	return "service " + services[0].Name
}

// suspects leaves out a backend that the warning itself names.
func suspects(pools []*Pool, warning string, now time.Time) (sentences []string) {
	type suspect struct {
		pool string
		*Backend
	}
	var found []suspect
	for _, pool := range pools {
		empty := pool.ServingCount() == 0
		for i := range pool.Backends {
			if b := &pool.Backends[i]; b.AtFault() && !strings.Contains(warning, "backend "+b.Address+" ") || b.Held || empty && b.DrainReason != "" {
				found = append(found, suspect{pool.Name, b})
			}
		}
	}
	slices.SortStableFunc(found, func(a, b suspect) int {
		return cmp.Or(b.Severity()-a.Severity(), cmp.Compare(b.Errors(), a.Errors()))
	})
	for _, b := range found[:min(len(found), maxSuspects)] {
		state, reason := b.State, ": "+b.StateReason()
		if last := len(b.Transitions) - 1; last >= 0 && b.State != "up" {
			state += " for " + max(now.Sub(b.Transitions[last].At), 0).Round(time.Second).String()
		}
		if fault := b.Fault(); fault != "" && !b.IsDown() {
			reason = ", but " + fault
		}
		sentences = append(sentences, fmt.Sprintf("%s in pool %s is %s%s", b.Address, b.pool, state, reason))
	}
	if rest := len(found) - len(sentences); rest > 0 {
		sentences = append(sentences, fmt.Sprintf("and %d more", rest))
	}
	return sentences
}

// certificateWarnings leaves those that have ended, or await ACME, to the verdict.
func (s *Status) certificateWarnings() (warnings []Warning) {
	for _, service := range s.Services {
		if service.Proxy() == nil {
			continue
		}
		for _, c := range service.Proxy().Certificates {
			if c.NotAfter.After(s.At) && c.NotAfter.Sub(s.At) < certificateWarning {
				warnings = append(warnings, Warning{Reason: Weakness("certificate_expiring", "service %s: the certificate for %s expires at %s; renew it",
					service.Name, strings.Join(c.Names, ", "), c.NotAfter.UTC().Format("2006-01-02 15:04 MST"))})
			}
		}
	}
	return warnings
}
