package config

import (
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	maxInterfaceName = 15   // IFNAMSIZ, less its closing zero
	maxCPUs          = 1024 // CPU_SETSIZE
)

func (d *decoder) dataplane(f field) Dataplane {
	s := f.section(dataplaneKeys)
	timeouts := s.get("timeouts").section(timeoutKeys)
	before := d.faults
	snat := distinct(s.get("snat").list(), MaxSNAT, snatAddress)
	d.snatFaulty = d.faults > before || !s.given() || slices.Contains(s.misspelt, "snat")
	interfaces := s.require("interfaces", "list those that carry the traffic, such as [eth0]")
	return Dataplane{
		Interfaces:      distinct(interfaces.filledList("interface"), MaxInterfaces, interfaceName),
		CPUs:            distinct(s.get("cpus").list(), maxCPUs, cpuNumber),
		XDPMode:         choose(s.get("xdp_mode"), XDPAuto, XDPAuto, XDPNative, XDPGeneric),
		Offload:         s.get("offload").boolean(false),
		BusyPoll:        s.get("busy_poll").boolean(false),
		MaxFlows:        s.get("max_flows").integer(1_000_000, MinFlows, MaxFlows),
		SNAT:            snat,
		ManageAddresses: s.get("manage_addresses").boolean(true),
		NeighborRefresh: s.get("neighbor_refresh").duration(5*time.Second, time.Second, 10*time.Minute),
		Timeouts: Timeouts{
			HalfOpen:    timeouts.get("half_open").duration(10*time.Second, MinTimeout, MaxTimeout),
			Established: timeouts.get("established").duration(15*time.Minute, MinTimeout, MaxTimeout),
			Closing:     timeouts.get("closing").duration(2*time.Minute, MinTimeout, MaxTimeout),
			UDP:         timeouts.get("udp").duration(time.Minute, MinTimeout, MaxTimeout),
		},
	}
}

// distinct reads a short list in which nothing may stand twice.
func distinct[T comparable](items []field, limit int, read func(field) (T, bool)) []T {
	if len(items) > limit {
		f := items[limit]
		f.addf(f.line, "%s has %d entries; the limit is %d, so remove some", f.key, len(items), limit)
		return nil
	}
	var values []T
	for _, f := range items {
		value, ok := read(f)
		switch {
		case !ok:
		case slices.Contains(values, value):
			f.refuse("is listed twice", "remove one")
		default:
			values = append(values, value)
		}
	}
	return values
}

func interfaceName(f field) (string, bool) {
	name, ok := f.word("an interface name such as eth0")
	if ok && (len(name) > maxInterfaceName || strings.ContainsAny(name, "/:, ") || name == "." || name == "..") {
		f.refuse("is not an interface name", "write it as ip link shows it, and several as a list: [eth0, eth1]")
		return "", false
	}
	return name, ok
}

func cpuNumber(f field) (int, bool) {
	cpu := f.integer(-1, 0, maxCPUs-1)
	return cpu, cpu >= 0
}

func snatAddress(f field) (netip.Addr, bool) {
	e, ok := f.endpoint("an IP address such as 10.0.0.200", false)
	if ok && e.port != 0 {
		f.refuse("has a port", "remove it: fwd chooses the source ports")
		return netip.Addr{}, false
	}
	return e.addr, ok
}

// RestartKeys returns the keys that differ between two configurations and that
// a reload cannot apply.
func RestartKeys(old, next *Config) []string {
	var keys []string
	note := func(key string, changed bool) {
		if changed {
			keys = append(keys, key)
		}
	}
	a, b := old.Dataplane, next.Dataplane
	note("dataplane.interfaces", !slices.Equal(a.Interfaces, b.Interfaces))
	note("dataplane.cpus", !slices.Equal(a.CPUs, b.CPUs))
	note("dataplane.xdp_mode", a.XDPMode != b.XDPMode)
	note("dataplane.busy_poll", a.BusyPoll != b.BusyPoll)
	note("dataplane.offload", a.Offload != b.Offload)
	note("dataplane.max_flows", a.MaxFlows != b.MaxFlows)
	note("admin.socket", old.Admin.Socket != next.Admin.Socket)
	note("admin.listen", old.Admin.Listen != next.Admin.Listen)
	note("fleet", !old.Fleet.sameSettings(next.Fleet))
	note("state_dir", old.StateDir != next.StateDir)
	note("etcd", (old.Etcd == nil) != (next.Etcd == nil))
	return keys
}
