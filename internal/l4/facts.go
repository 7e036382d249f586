package l4

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/conflict"
	"example.com/fwd/internal/l4/plan"
)

// Facts are what the tier knows of its own health. The zero value has nothing wrong.
type Facts struct {
	// Links counts the interfaces, and LinksDown names those that are down.
	Links     int
	LinksDown []string
	// Fault is why traffic that reaches an interface is not forwarded.
	Fault string
	// Unheld has the VIPs and SNAT addresses that the host should have, and has not.
	// HoldingFailed is set if that is more than a matter of time.
	Unheld        map[netip.Addr]bool
	HoldingFailed bool
	// InUse says, for those of Unheld that fwd leaves to another host, which host that is.
	InUse map[netip.Addr]string
	// VIPsElsewhere is set if another program manages the VIPs, and the host has none of them.
	VIPsElsewhere bool
	// Unsteered has the listeners whose packets may not reach the workers.
	Unsteered map[config.Listen]bool
	// Unrouted counts, by pool, the serving backends to which the host has no route.
	Unrouted   map[string]plan.FamilyCount
	Weaknesses []admin.Reason
}

func (t *tier) Facts() (f Facts) {
	links, nics, current := t.network.Table().Links, t.nics.Status(), t.plan.Load()
	f.Links = len(links)
	for _, link := range links {
		if !link.Up {
			f.LinksDown = append(f.LinksDown, link.Name)
		}
	}
	if err := nics.Fault(); err != nil {
		f.Fault = err.Error()
	}
	f.Unheld, f.HoldingFailed = t.addresses.lacking(current.HostState)
	f.Unsteered = t.unsteered
	f.VIPsElsewhere = !t.cfg.Dataplane.ManageAddresses && !slices.ContainsFunc(t.cfg.Services, t.hasVIP)
	if t.network.PolicyRouting() == nil { // or else the kernel may know a way
		f.Unrouted = current.Unrouted
	}

	f.Weaknesses = slices.Clone(nics.Weaknesses)
	f.noteConflicts(t.addresses.conflicts.Withheld(current.HostState.Addresses), t.addresses.conflicts.Contested())
	weaken := func(err error, code, format string) {
		if err != nil {
			f.Weaknesses = append(f.Weaknesses, admin.Weakness(code, format, err))
		}
	}
	weaken(t.mirror.Err(), "flows_unrecorded", "the flows are not recorded, so a crash would reset connections: %v; make room in the folder of admin.socket")
	weaken(t.attachmentsErr.Load(), "programs_unrecorded", "the XDP programs are not recorded, so a crash would leave them attached: %v; make room in the folder of admin.socket, and run `fwd upgrade`")
	weaken(t.network.Err(), "routes_stale", "cannot read the host's network, so the routes may be stale: %v; see the log")
	return f
}

func (f *Facts) noteConflicts(withheld map[netip.Addr]conflict.Finding, contested []conflict.Finding) {
	const mostWeaknesses = 3
	f.InUse = map[netip.Addr]string{}
	if f.Unheld == nil { // the keeper may not have tried yet
		f.Unheld = map[netip.Addr]bool{}
	}
	for addr, c := range withheld {
		f.Unheld[addr], f.InUse[addr] = true, c.String()
	}
	for _, c := range contested[:min(len(contested), mostWeaknesses)] {
		f.Weaknesses = append(f.Weaknesses, admin.Weakness("address_in_use", "%s", c))
	}
}

func (t *tier) hasVIP(s config.Service) bool {
	return s.Proxy == nil && slices.ContainsFunc(s.Listen, func(l config.Listen) bool { return t.network.Table().IsLocal(l.Addr) })
}

// noteSteering records the outcome of steering the configuration's listeners. After a failure,
// only those that an earlier configuration had too are known to be steered.
func (t *tier) noteSteering(err error) {
	if err == nil {
		t.steered, t.unsteered = t.cfg.Services, nil
		return
	}
	type listener struct {
		config.Listen
		protocol config.Protocol
	}
	steered := map[listener]bool{}
	for _, s := range t.steered {
		for _, l := range s.Listen {
			steered[listener{l, s.Protocol}] = s.Proxy == nil
		}
	}
	t.unsteered = map[config.Listen]bool{}
	for _, s := range t.cfg.Services {
		for _, l := range s.Listen {
			if s.Proxy == nil && !steered[listener{l, s.Protocol}] {
				t.unsteered[l] = true
			}
		}
	}
}
