package rig

import (
	"net/netip"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab/site"
)

// DefaultCapacity is fwd's own default for max_flows.
const DefaultCapacity = 1_000_000

// Variant says how much of the work fwd may leave to its XDP program.
type Variant string

// The variants.
const (
	Workers  Variant = ""          // offload: false
	Default  Variant = "default"   // no offload key
	OnChange Variant = "on_change" // the default, with tracking: on_change
)

// VariantsOf returns the variants that a mode has.
func VariantsOf(mode wire.Rewrite) []Variant {
	if mode.Translates() {
		return []Variant{Workers, Default}
	}
	return []Variant{Workers, Default, OnChange}
}

// tracks reports whether a kind's flows get into the table.
func (v Variant) tracks(kind wire.Kind) bool {
	return v != OnChange && kind != wire.Cookies && kind != wire.Denied
}

// Apply changes a configuration, which must have its services, to the variant.
func (v Variant) Apply(config site.Config) {
	delete(config.Dataplane, "offload")
	switch v {
	case Workers:
		config.Dataplane["offload"] = false
	case OnChange:
		for _, service := range config.Services {
			service["tracking"] = "on_change"
		}
	}
}

// CapacityFor returns max_flows for some flows: the default, or more if that is
// needed to leave a fifth of the table free.
func CapacityFor(flows int) int { return max(DefaultCapacity, flows+flows/4) }

// Config returns the configuration that fwd is measured with. The addresses of the
// backends and for SNAT pass through mapAddr, which gives them the traffic's family.
func Config(mode wire.Rewrite, traffic wire.Traffic, capacity int, mapAddr func(netip.Addr) netip.Addr) site.Config {
	port := uint16(wire.ServicePort)
	if mode.Translates() {
		port = wire.BackendPort
	}
	var backends, snat []string
	for n := range wire.Backends {
		backends = append(backends, netip.AddrPortFrom(mapAddr(wire.Backend(n)), port).String())
	}
	service := site.Keys{
		"listen": netip.AddrPortFrom(traffic.Addr(wire.VIP), wire.ServicePort).String(), "protocol": traffic.Kind.Protocol(),
		"mode": string(mode), "pool": site.Pool, "idle_timeout": "1h",
	}
	config := site.Config{
		Dataplane: site.Keys{"interfaces": device, "max_flows": capacity},
		Pools:     map[string]site.Keys{site.Pool: {"backends": backends}},
		Services:  map[string]site.Keys{"bench": service},
	}
	if mode == wire.FullNAT {
		for n := range wire.SNATAddresses {
			snat = append(snat, mapAddr(wire.SNAT(n)).String())
		}
		config.Dataplane["snat"] = snat
	}
	switch traffic.Kind {
	case wire.ShortFlows: // they must expire, or the table would fill up in the middle of a measurement
		service["idle_timeout"] = "1s"
	case wire.SYNFlood: // the table stays full between turns, as under a flood without pauses
		config.Dataplane["timeouts"] = site.Keys{"half_open": "1h"}
		if mode.Translates() {
			service["syn_proxy"] = "off"
		}
	case wire.Cookies:
		service["syn_proxy"] = "on"
	case wire.Denied:
		service["deny"] = traffic.Prefix(wire.Clients).String()
	}
	return config
}
