package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/steer"
)

const (
	// minSNATPorts is how many ports fullnat needs on an address that it shares with the host.
	minSNATPorts = 1024
	// maxErrors keeps the report readable when a whole pool is off-link.
	maxErrors = 20
)

// Check returns why a valid configuration cannot work on this host, or nil.
func Check(cfg *config.Config, routes *fib.Table, ephemeral PortRange) error {
	all, blocks := usesOf(cfg), 0
	vips := map[netip.Addr]bool{}
	for i := range cfg.Services {
		for _, listen := range cfg.Services[i].Listen {
			vips[listen.Addr] = true
			blocks += int(listen.LastPort>>8-listen.FirstPort>>8) + 1
		}
	}
	var errs config.Errors
	crossFamily := findCrossFamilySources(routes, func(a netip.Addr) bool { return vips[a] })
	for _, pool := range cfg.Pools {
		for _, backend := range pool.Backends {
			for group := range all[pool.Name].groupsReaching(backend.Addr) {
				if group.mode.IsNAT() && backend.Port == 0 {
					blocks += len(group.ports)
				}
				problem := backendProblem(group.mode, backend, cfg, routes, ephemeral)
				if probed := pool.Health != nil && pool.Health.Type == config.HealthPath; probed && problem == "" {
					problem = crossFamilyProblem(group, backend, crossFamily, routes)
				}
				if e := (config.Error{At: backend.At, Message: problem}); problem != "" && len(errs) < maxErrors && !slices.Contains(errs, e) {
					errs = append(errs, e)
				}
			}
		}
	}
	if errs != nil {
		return errs
	}
	// The rest of the steering table is for single ports, and for old claims during a change.
	if limit := steer.MaxClaims / 4; blocks > limit {
		return fmt.Errorf("listeners and their backends cover %d blocks of 256 ports, and the limit is %d; narrow the ports, or give the backends a port", blocks, limit)
	}
	return nil
}

func usesOf(cfg *config.Config) poolUses {
	all := poolUses{}
	for i := range cfg.Services {
		for _, listen := range cfg.Services[i].Listen {
			all.add(keyOf(&cfg.Services[i], listen), true)
		}
	}
	return all
}

// HostRefusal returns the part of Check that applies to one more backend, by the routes at that time.
func HostRefusal(cfg *config.Config, routes func() *fib.Table, ephemeral PortRange) pool.HostRefusal {
	all := usesOf(cfg)
	return func(pool string, backend config.Backend) (problem string) {
		for group := range all[pool].groupsReaching(backend.Addr) {
			problem = cmp.Or(problem, backendProblem(group.mode, backend, cfg, routes(), ephemeral))
		}
		return problem
	}
}

// CheckRoom refuses a configuration whose listeners do not fit beside those still draining.
func (p *Planner) CheckRoom(cfg *config.Config) error {
	listeners := len(p.listeners.byKey)
	for i := range cfg.Services {
		for _, listen := range cfg.Services[i].Listen {
			if p.listeners.byKey[keyOf(&cfg.Services[i], listen)] == nil {
				listeners++
			}
		}
	}
	if listeners > snapshot.MaxListeners {
		return fmt.Errorf("with those still draining there would be %d listen addresses, and the limit is %d; reload once they have drained", listeners, snapshot.MaxListeners)
	}
	return nil
}

func backendProblem(mode snapshot.Mode, backend config.Backend, cfg *config.Config, routes *fib.Table, ephemeral PortRange) string {
	if !backend.Addr.IsValid() {
		return ""
	}
	if _, own := slices.BinarySearchFunc(routes.Locals(), backend.Addr, netip.Addr.Compare); own {
		return fmt.Sprintf("backend %s is an address of this host, and fwd forwards to other hosts only; run the server elsewhere", backend.Name)
	}
	if _, onLink := routes.OnLink(backend.Addr); mode == snapshot.DSR && !onLink {
		return fmt.Sprintf("backend %s is not on-link (%s), and dsr only rewrites MACs; put it on a subnet of dataplane.interfaces, or use another mode",
			backend.Name, routes.Describe(backend.Addr))
	}
	own, sourced := routes.Source(backend.Addr)
	if mode == snapshot.Tunnel && !sourced {
		return fmt.Sprintf("a tunnel to backend %s needs a source address, and this host has no %s address with a route there (%s); add one, or remove the backend",
			backend.Name, familyName(backend.Addr.Is4()), routes.Describe(backend.Addr))
	}
	left := max(int(ephemeral.First)-snapshot.FirstSNATPort, 0) + max(snapshot.FirstProbePort-1-int(ephemeral.Last), 0)
	if mode == snapshot.FullNAT && left < minSNATPorts && slices.Contains(cfg.Dataplane.SNAT, own) {
		return fmt.Sprintf("the host itself reaches backend %s from the snat address %s, and its ports %d-%d leave fullnat only %d; use a spare address, or narrow net.ipv4.ip_local_port_range",
			backend.Name, own, ephemeral.First, ephemeral.Last, left)
	}
	return ""
}

func crossFamilyProblem(group *listenerGroup, backend config.Backend, sources crossFamilySources, routes *fib.Table) string {
	if !backend.Addr.IsValid() || group.is4 == backend.Addr.Is4() || sources.towards(backend.Addr, routes).IsValid() {
		return ""
	}
	return fmt.Sprintf("a path check of backend %s is answered over %s, and dataplane.interfaces have no such address of their own; add one, or choose another type of check",
		backend.Name, familyName(group.is4))
}

func familyName(is4 bool) string {
	if is4 {
		return "IPv4"
	}
	return "IPv6"
}
