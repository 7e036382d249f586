package plan

import (
	"fmt"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/snapshot"
	"example.com/fwd/internal/steer"
)

const (
	// leastSNATPorts is what an address that fullnat shares with the host must have left.
	leastSNATPorts = 1024
	// maxErrors keeps the report readable when a whole pool is off-link.
	maxErrors = 20
)

// Check finds what keeps a valid configuration from working on this host.
func (p *Planner) Check(cfg *config.Config, routes *fib.Table, ephemeral PortRange) error {
	all, listeners, blocks := uses{}, len(p.listeners.byBinding), 0
	for i := range cfg.Services {
		for _, listen := range cfg.Services[i].Listen {
			b := bindingOf(&cfg.Services[i], listen)
			addUse(all, b, true)
			blocks += int(listen.LastPort>>8-listen.FirstPort>>8) + 1
			if p.listeners.byBinding[b] == nil {
				listeners++
			}
		}
	}
	if listeners > snapshot.MaxListeners {
		return fmt.Errorf("with those still draining there would be %d listen addresses, and the limit is %d; reload once they have drained", listeners, snapshot.MaxListeners)
	}
	var errs config.Errors
	for _, pool := range cfg.Pools {
		for _, backend := range pool.Backends {
			for path := range all[pool.Name].pathsTo(backend.Addr) {
				if path.mode.Translates() && backend.Port == 0 {
					blocks += len(path.ports)
				}
				problem := pathProblem(path.mode, backend, cfg, routes, ephemeral)
				if e := (config.Error{At: backend.At, Message: problem}); problem != "" && len(errs) < maxErrors && !slices.Contains(errs, e) {
					errs = append(errs, e)
				}
			}
		}
	}
	if errs != nil {
		return errs
	}
	// The other half is for single ports, and for the claims that are being replaced.
	if limit := steer.MaxClaims / 4; blocks > limit {
		return fmt.Errorf("listeners and their backends cover %d blocks of 256 ports, and the limit is %d; narrow the ports, or give the backends a port", blocks, limit)
	}
	return nil
}

func pathProblem(mode snapshot.Mode, backend config.Backend, cfg *config.Config, routes *fib.Table, ephemeral PortRange) string {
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
	own, _ := routes.Source(backend.Addr)
	left := max(int(ephemeral.First)-snapshot.FirstSNATPort, 0) + max(snapshot.FirstProbePort-1-int(ephemeral.Last), 0)
	if mode == snapshot.FullNAT && left < leastSNATPorts && slices.Contains(cfg.Dataplane.SNAT, own) {
		return fmt.Sprintf("the host itself reaches backend %s from the snat address %s, and its ports %d-%d leave fullnat only %d; use a spare address, or narrow net.ipv4.ip_local_port_range",
			backend.Name, own, ephemeral.First, ephemeral.Last, left)
	}
	return ""
}
