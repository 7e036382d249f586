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

// XDPMode is how the steering program attaches to an interface.
type XDPMode string

// The values of dataplane.xdp_mode.
const (
	XDPAuto    XDPMode = "auto"
	XDPNative  XDPMode = "native"
	XDPCopy    XDPMode = "copy" // native, without zero-copy
	XDPGeneric XDPMode = "generic"
)

// Dataplane configures the packet workers.
type Dataplane struct {
	Interfaces      []string
	CPUs            []int // empty: chosen for the receive queues
	XDPMode         XDPMode
	Offload         bool
	BusyPoll        bool
	MaxFlows        int
	SNAT            []netip.Addr
	ManageAddresses bool
	NeighborRefresh time.Duration
	Timeouts        Timeouts
}

// Timeouts are how long a flow may stay silent in each state.
type Timeouts struct {
	HalfOpen    time.Duration
	Established time.Duration
	Closing     time.Duration
	UDP         time.Duration
}

func (d *decoder) dataplane(f field) Dataplane {
	s := f.section(dataplaneKeys)
	timeouts := s.get("timeouts").section(timeoutKeys)
	before := d.faults
	snat := distinct(s.get("snat").list(), maxSNAT, snatAddress)
	d.snatFaulty = d.faults > before || !s.given() || slices.Contains(s.misspelt, "snat")
	interfaces := s.require("interfaces", "list those that carry the traffic, such as [eth0]")
	return Dataplane{
		Interfaces:      distinct(interfaces.filledList("interface"), maxInterfaces, interfaceName),
		CPUs:            distinct(s.get("cpus").list(), maxCPUs, cpuNumber),
		XDPMode:         choose(s.get("xdp_mode"), XDPAuto, XDPAuto, XDPNative, XDPCopy, XDPGeneric),
		Offload:         s.get("offload").boolean(false),
		BusyPoll:        s.get("busy_poll").boolean(false),
		MaxFlows:        s.get("max_flows").integer(1_000_000, minFlows, MaxFlows),
		SNAT:            snat,
		ManageAddresses: s.get("manage_addresses").boolean(true),
		NeighborRefresh: s.get("neighbor_refresh").duration(5*time.Second, time.Second, 10*time.Minute),
		Timeouts: Timeouts{
			HalfOpen:    timeouts.get("half_open").duration(10*time.Second, minTimeout, MaxTimeout),
			Established: timeouts.get("established").duration(15*time.Minute, minTimeout, MaxTimeout),
			Closing:     timeouts.get("closing").duration(2*time.Minute, minTimeout, MaxTimeout),
			UDP:         timeouts.get("udp").duration(time.Minute, minTimeout, MaxTimeout),
		},
	}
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
