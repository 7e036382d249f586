package verdict

import (
	"net/netip"
	"reflect"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

// family is an address family, or both.
type family uint8

const (
	ipv4 family = iota
	ipv6
	bothFamilies
)

var familyNames = [...]string{ipv4: "ipv4", ipv6: "ipv6"}

func familyOf(addr netip.Addr) family {
	if addr.Is4() {
		return ipv4
	}
	return ipv6
}

func (j *judge) service(s *config.Service) (v admin.ServiceVerdict) {
	pools := poolsOf(s)
	v.Maintenance = inMaintenance(s)
	for _, f := range [...]family{ipv4, ipv6} {
		if !slices.ContainsFunc(s.Listen, func(l config.Listen) bool { return familyOf(l.Addr) == f }) {
			continue
		}
		reasons := j.familyReasons(s, pools, f)
		state := stateOf(reasons)
		v.Families = append(v.Families, admin.FamilyVerdict{Family: familyNames[f], State: state, Reasons: reasons})
		if v.State == "" || v.State == state {
			v.State = state
		} else {
			v.State = admin.Degraded
		}
	}
	return v
}

func inMaintenance(s *config.Service) bool {
	return s.Proxy != nil && slices.ContainsFunc(s.Proxy.Routes, func(r config.Route) bool {
		return r.Respond != nil && r.Respond.Status >= 500 && reflect.ValueOf(r.Match).IsZero()
	})
}

// poolsOf is empty for an HTTP service that only redirects or answers by itself.
func poolsOf(s *config.Service) (names []string) {
	if s.Proxy == nil {
		return []string{s.Pool}
	}
	for _, route := range s.Proxy.Routes {
		for _, share := range route.Pools {
			if share.Weight > 0 {
				names = append(names, share.Pool)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// familyReasons also notes which of the family's addresses are served.
func (j *judge) familyReasons(s *config.Service, pools []string, f family) (reasons []admin.Reason) {
	use := poolUse{family: f, packets: s.Proxy == nil}
	if s.Proxy != nil || s.Mode.IsTunnel() {
		use.family = bothFamilies
	}
	best := live
	if len(pools) > 0 {
		best = dead
	}
	for _, use.pool = range pools {
		r := j.rate(use)
		best, reasons = max(best, r.level), append(reasons, r.reasons...)
	}
	var failures, weaknesses []admin.Reason
	if use.packets {
		failures, weaknesses = j.packetReasons(s, f)
		if len(failures) > 0 {
			best = dead
		}
		reasons = slices.Concat(failures, reasons, weaknesses)
	}

	anyServed := false
	for _, l := range s.Listen {
		if familyOf(l.Addr) != f {
			continue
		}
		// Backends that await their first check keep an address, but do not gain one.
		serves := best == live || best == unchecked && j.wasServed(l.Addr)
		problem, found := j.listenerProblem(l)
		if found {
			serves, reasons = false, append(reasons, problem)
		}
		for _, use.pool = range pools {
			j.noteStanding(l.Addr, use, found || len(failures) > 0)
		}
		j.listeners = append(j.listeners, addressUse{l.Addr, len(pools) > 0, len(pools) > 0 && serves})
		anyServed = anyServed || serves
	}
	reasons = slices.Compact(reasons) // an address may have several ports
	if anyServed {                    // what fails is only a part: some routes, or some addresses
		for i := range reasons {
			reasons[i].State = admin.Degraded
		}
		reasons = append(j.Evidence.against(s, f), reasons...) // otherwise the cause is known already
	}
	// None of these withdraws an address: ACME's authority must still reach a service without a certificate.
	reasons = append(reasons, j.ServiceWeaknesses[s.Name]...)
	sortReasons(reasons)
	return reasons
}

func (j *judge) wasServed(addr netip.Addr) bool { return j.AllServed || hasAddr(j.Served, addr) }

func hasAddr(sorted []netip.Addr, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, addr, netip.Addr.Compare)
	return found
}

func (j *judge) listenerProblem(l config.Listen) (problem admin.Reason, found bool) {
	switch {
	case j.Packets.Unsteered[l]:
		return admin.Failure("not_steered", "the packets for %s are not steered to fwd; `fwd status` says why the host refuses", l), true
	case !j.Packets.Unheld[l.Addr]:
		return problem, false
	}
	return j.unheld(l.Addr), true
}

func (j *judge) unheld(addr netip.Addr) admin.Reason {
	if text := j.Packets.InUse[addr]; text != "" {
		return admin.Failure("address_in_use", "%s", text)
	}
	if j.Packets.HoldingFailed {
		return admin.Failure("address_not_held", "the host lacks the address %s; `fwd status` says why it refuses", addr)
	}
	return admin.Failure("address_not_held", "the host does not have the address %s now; if that lasts, add it or reload", addr)
}

// packetReasons are those that a packet service owes to the host.
func (j *judge) packetReasons(s *config.Service, f family) (failures, weaknesses []admin.Reason) {
	if s.Mode != config.ModeFullNAT || len(j.Packets.Unheld) == 0 {
		return j.packetFailures, nil
	}
	var lacking []admin.Reason
	anyHeld, lasting := false, j.Packets.HoldingFailed
	for _, addr := range j.cfg.Dataplane.SNAT {
		switch {
		case familyOf(addr) != f:
		case j.Packets.Unheld[addr]:
			lacking, lasting = append(lacking, j.unheld(addr)), lasting || j.Packets.InUse[addr] != ""
		default:
			anyHeld = true
		}
	}
	// A reload that replaces the SNAT addresses must not withdraw the routes for a moment.
	if !anyHeld && lasting {
		return slices.Concat(j.packetFailures, lacking), nil
	}
	for i := range lacking {
		lacking[i].State = admin.Degraded
	}
	return j.packetFailures, lacking
}
