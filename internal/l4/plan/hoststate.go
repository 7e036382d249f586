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

func (p *Planner) buildHostState(plan *Plan, snap *snapshot.Snapshot) *HostState {
	state := &HostState{Claims: steer.Claims{}, Saved: p.save()}
	held := map[netip.Addr]bool{}
	for l := range p.listeners.all {
		state.Claims.Add(steer.Listener, l.proto, l.Addr, steer.Ports{}.Add(l.FirstPort, l.LastPort))
		held[l.Addr] = true
	}
	for addr, s := range p.snat {
		for _, proto := range protocols {
			state.Claims.Add(steer.SNAT, proto, addr, p.snatPorts(s))
		}
		held[addr] = true
	}
	for _, addr := range p.locals {
		state.Claims.AddLocal(addr)
	}
	for _, addr := range p.hostSources {
		for _, proto := range protocols {
			state.Claims.Add(steer.Probe, proto, addr, steer.Ports{}.Add(snapshot.FirstProbePort, 0xffff))
		}
	}
	for m := range plan.members {
		if plan.uses[m.Pool] != nil {
			state.Backends = append(state.Backends, m.Addr)
		}
		if snap.Backends[m.ID].Endpoint != nil {
			state.Claims.AddEndpoint(m.Addr)
		}
		for group := range plan.uses[m.Pool].groupsReaching(m.Addr) {
			if !group.mode.IsNAT() {
				continue
			}
			ports := group.ports
			if m.Port != 0 {
				ports = steer.Ports{}.Add(m.Port, m.Port)
			}
			state.Claims.Add(replyRoles[group.mode], group.proto, m.Addr, ports)
		}
	}
	if p.cfg.Dataplane.ManageAddresses {
		state.Addresses = slices.SortedFunc(maps.Keys(held), netip.Addr.Compare)
	}
	return state
}

// snatPorts returns the ports to steer on an SNAT address: those of fullnat flows and of probes.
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
