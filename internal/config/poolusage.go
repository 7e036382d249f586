package config

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
)

// poolUsage sums up the services of one pool, so that checking its backends takes
// one pass however many services there are.
type poolUsage struct {
	listens []Listen
	merged  bool // listensOn has sorted listens
	// fixed has the listeners whose mode cannot rewrite the port. Two different ones
	// are enough to keep, since no backend's port can match both.
	fixed       [families][]fixedPorts
	fullNAT     [families]bool
	ownFamily   [families]bool
	tunnels     bool
	udp         bool
	seesReplies bool
	// ports has the ports of each listener. Unlike listens, it is never merged.
	ports []usedPorts
}

type usedPorts struct {
	first, last uint16
	udp         bool
	packets     bool // of a packet service
}

func (p usedPorts) isRange() bool { return p.first != p.last }

func (p usedPorts) String() string {
	if p.isRange() {
		return fmt.Sprintf("%d-%d", p.first, p.last)
	}
	return fmt.Sprint(p.first)
}

func comparePorts(a, b usedPorts) int {
	return cmp.Or(cmp.Compare(a.first, b.first), cmp.Compare(a.last, b.last))
}

type fixedPorts struct {
	service     *draftService
	first, last uint16
}

func (u *poolUsage) used() bool { return len(u.ports) > 0 }

// addListener notes one listener of a service that fwd terminates.
func (u *poolUsage) addListener(l Listen) {
	u.listens = append(u.listens, l)
	u.ports = append(u.ports, usedPorts{first: l.FirstPort, last: l.LastPort})
}

// add notes one listener of a packet service.
func (u *poolUsage) add(s *draftService, l Listen) {
	u.listens = append(u.listens, l)
	u.ports = append(u.ports, usedPorts{l.FirstPort, l.LastPort, s.Protocol == UDP, true})
	u.udp = u.udp || s.Protocol == UDP
	keepsPorts := s.Mode == ModeDSR || s.Mode.IsTunnel()
	u.seesReplies = u.seesReplies || !keepsPorts
	u.tunnels = u.tunnels || s.Mode.IsTunnel()
	own := familyOf(l.Addr)
	u.fullNAT[own] = u.fullNAT[own] || s.Mode == ModeFullNAT
	u.ownFamily[own] = u.ownFamily[own] || !s.Mode.IsTunnel()
	for f, fixed := range u.fixed {
		reached := family(f) == own || s.Mode.IsTunnel()
		if keepsPorts && reached && (len(fixed) == 0 || len(fixed) == 1 && fixed[0].differ(l.FirstPort, l.LastPort)) {
			u.fixed[f] = append(fixed, fixedPorts{s, l.FirstPort, l.LastPort})
		}
	}
}

func (p fixedPorts) differ(first, last uint16) bool { return p.first != first || p.last != last }

// portConflict finds a service that would have to change a port to reach b.
func (u *poolUsage) portConflict(b Backend) (fixedPorts, bool) {
	for f := range families {
		for _, fixed := range u.fixed[f] {
			if b.canServe(f) && fixed.differ(b.Port, b.Port) {
				return fixed, true
			}
		}
	}
	return fixedPorts{}, false
}

// listensOn reports whether any service listens on the port. No listener may be added
// after the first call.
func (u *poolUsage) listensOn(port uint16) bool {
	if !u.merged {
		u.merged = true
		slices.SortFunc(u.listens, func(a, b Listen) int { return cmp.Compare(a.FirstPort, b.FirstPort) })
		for i := 1; i < len(u.listens); i++ {
			u.listens[i].LastPort = max(u.listens[i].LastPort, u.listens[i-1].LastPort)
		}
	}
	above := sort.Search(len(u.listens), func(i int) bool { return u.listens[i].FirstPort > port })
	return above > 0 && u.listens[above-1].LastPort >= port
}

func (u *poolUsage) tunnelUse() *TunnelUse {
	if !u.tunnels {
		return nil
	}
	return &TunnelUse{WithIPv4: u.ownFamily[ipv4], WithIPv6: u.ownFamily[ipv6]}
}
