package plan

import (
	"maps"
	"net/netip"
	"slices"

	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/steer"
)

var protocols = [...]uint8{packet.TCP, packet.UDP}

var replyRoles = [...]steer.Role{snapshot.NAT: steer.NATBackend, snapshot.FullNAT: steer.FullNATBackend}

func (p *Planner) makeFootprint(plan *Plan, snap *snapshot.Snapshot) *HostState {
	f := &HostState{Claims: steer.Claims{}, Saved: p.save()}
	held := map[netip.Addr]bool{}
	for l := range p.listeners.all {
		f.Claims.Add(steer.Listener, l.proto, l.Addr, steer.Ports{}.Add(l.FirstPort, l.LastPort))
		held[l.Addr] = true
	}
	for addr, s := range p.snat {
		for _, proto := range protocols {
			f.Claims.Add(steer.SNAT, proto, addr, p.snatPorts(s))
		}
		held[addr] = true
	}
	for _, addr := range p.locals {
		f.Claims.AddLocal(addr)
	}
	for _, addr := range p.origin {
		for _, proto := range protocols {
			f.Claims.Add(steer.Probe, proto, addr, steer.Ports{}.Add(snapshot.FirstProbePort, 0xffff))
		}
	}
	for m := range plan.members {
		if plan.uses[m.Pool] != nil {
			f.Backends = append(f.Backends, m.Addr)
		}
		if snap.Backends[m.ID].Endpoint != nil {
			f.Claims.AddEndpoint(m.Addr)
		}
		for path := range plan.uses[m.Pool].pathsTo(m.Addr) {
			if !path.mode.Translates() {
				continue
			}
			ports := path.ports
			if m.Port != 0 {
				ports = steer.Ports{}.Add(m.Port, m.Port)
			}
			f.Claims.Add(replyRoles[path.mode], path.proto, m.Addr, ports)
		}
	}
	if p.cfg.Dataplane.ManageAddresses {
		f.Hold = slices.SortedFunc(maps.Keys(held), netip.Addr.Compare)
	}
	return f
}

// snatPorts is the ports of fullnat's flows and of its probes.
func (p *Planner) snatPorts(s *snatAddress) steer.Ports {
	ports := steer.Ports{}.Add(snapshot.FirstProbePort, 0xffff)
	if !s.shared {
		return ports.Add(snapshot.FirstSNATPort, 0xffff)
	}
	if p.ephemeral.First > snapshot.FirstSNATPort {
		ports.Add(snapshot.FirstSNATPort, p.ephemeral.First-1)
	}
	if p.ephemeral.Last < 0xffff {
		ports.Add(max(p.ephemeral.Last+1, snapshot.FirstSNATPort), 0xffff)
	}
	return ports
}
