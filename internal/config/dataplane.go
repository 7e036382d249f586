package config

import (
	"net/netip"
	"slices"
	"strconv"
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

// Offload says whether the XDP program forwards packets by itself.
type Offload string

// The values of dataplane.offload.
const (
	OffloadAuto Offload = "auto" // in copy mode
	OffloadOn   Offload = "true" // and so in copy mode
	OffloadOff  Offload = "false"
)

// Dataplane configures the packet workers.
type Dataplane struct {
	Interfaces      []string
	CPUs            []int `diff:"cpus"` // empty: chosen for the receive queues
	XDPMode         XDPMode
	Offload         Offload
	BusyPoll        bool
	MaxFlows        int
	SNAT            []netip.Addr
	ManageAddresses bool
	NeighborRefresh time.Duration
	Timeouts        Timeouts

	TakeAddressesInUse bool
}

// Timeouts are how long a flow may stay silent in each state.
type Timeouts struct {
	HalfOpen    time.Duration
	Established time.Duration
	Closing     time.Duration
	UDP         time.Duration
}

var dataplaneKeys = keyList{
	{Name: "interfaces", Type: listOf(textType), Help: "The interfaces that carry the traffic.",
		Required: "list those that carry the traffic, such as [eth0]",
		Restart:  func(c *Config) any { return c.Dataplane.Interfaces }},
	{Name: "cpus", Type: listOf(integerType(0, maxCPUs-1)), Help: "CPUs for the workers. The default follows the receive queues.",
		Restart: func(c *Config) any { return c.Dataplane.CPUs }},
	{Name: "xdp_mode", Type: enumType(XDPAuto, XDPNative, XDPCopy, XDPGeneric), Default: XDPAuto, Help: "Where the XDP program runs; copy is native without zero-copy.",
		Restart: func(c *Config) any { return c.Dataplane.XDPMode }},
	{Name: "busy_poll", Type: boolType, Default: false, Help: "Use the kernel's busy polling.",
		Restart: func(c *Config) any { return c.Dataplane.BusyPoll }},
	{Name: "offload", Type: enumType(OffloadAuto, OffloadOn, OffloadOff), Default: OffloadAuto, Help: "Let the XDP program repeat the workers' decisions: in copy mode, at the price of zero-copy, or never.",
		Restart: func(c *Config) any { return c.Dataplane.Offload }},
	{Name: "max_flows", Type: integerType(minFlows, MaxFlows), Default: 1_000_000, Help: "Capacity of the flow table.",
		Restart: func(c *Config) any { return c.Dataplane.MaxFlows }},
	{Name: "snat", Type: listOf(textType), Help: "Source addresses for fullnat."},
	{Name: "manage_addresses", Type: boolType, Default: true, Help: "Hold the listen and snat addresses, so that ARP, NDP and ping work."},
	{Name: "take_addresses_in_use", Type: boolType, Default: false, Help: "Take a listen or snat address though another host answers for it, unless it is a gateway's."},
	{Name: "neighbor_refresh", Type: durationType(time.Second, 10*time.Minute), Default: "5s", Help: "How often the MAC addresses of next hops are confirmed."},
	{Name: "timeouts", Type: mappingOf(timeoutKeys), Help: "How long a flow may stay silent in each state."},
}

var timeoutKeys = keyList{
	{Name: "half_open", Type: timeoutType, Default: "10s", Help: "TCP before its handshake completes."},
	{Name: "established", Type: timeoutType, Default: "15m", Help: "An open TCP flow."},
	{Name: "closing", Type: timeoutType, Default: "2m", Help: "TCP after one side's FIN."},
	{Name: "udp", Type: timeoutType, Default: "60s", Help: "A UDP flow."},
}

func (d *decoder) dataplane(f field) Dataplane {
	s := f.section()
	timeouts := s.get("timeouts").section()
	before := d.errorCount
	snat := distinct(s.get("snat").list(), maxSNAT, snatAddress)
	d.snatUnknown = d.errorCount > before || !s.isSet() || slices.Contains(s.misspelt, "snat")
	interfaces := s.require("interfaces")
	return Dataplane{
		Interfaces:      distinct(interfaces.nonEmptyList("interface"), maxInterfaces, interfaceName),
		CPUs:            distinct(s.get("cpus").list(), maxCPUs, cpuNumber),
		XDPMode:         XDPMode(s.get("xdp_mode").choice()),
		Offload:         offload(s.get("offload")),
		BusyPoll:        s.get("busy_poll").boolean(),
		MaxFlows:        s.get("max_flows").integer(),
		SNAT:            snat,
		ManageAddresses: s.get("manage_addresses").boolean(),
		NeighborRefresh: s.get("neighbor_refresh").duration(),
		Timeouts: Timeouts{
			HalfOpen:    timeouts.get("half_open").duration(),
			Established: timeouts.get("established").duration(),
			Closing:     timeouts.get("closing").duration(),
			UDP:         timeouts.get("udp").duration(),
		},
		TakeAddressesInUse: s.get("take_addresses_in_use").boolean(),
	}
}

func offload(f field) Offload {
	if on, isBool := booleans[f.peek()]; isBool {
		return Offload(strconv.FormatBool(on))
	}
	return Offload(f.choice())
}

func interfaceName(f field) (string, bool) {
	name, ok := f.scalar("an interface name such as eth0")
	if ok && !isInterfaceName(name) {
		f.invalid("is not an interface name", "write it as ip link shows it, and several as a list: [eth0, eth1]")
		return "", false
	}
	return name, ok
}

func isInterfaceName(name string) bool {
	return len(name) <= maxInterfaceName && !strings.ContainsAny(name, "/:, ") && name != "." && name != ".."
}

func cpuNumber(f field) (int, bool) {
	cpu := f.integerOr(-1)
	return cpu, cpu >= 0
}

func snatAddress(f field) (netip.Addr, bool) {
	e, ok := f.endpoint("an IP address such as 10.0.0.200", false)
	if ok && e.port != 0 {
		f.invalid("has a port", "remove it: fwd chooses the source ports")
	}
	return e.addr, ok && e.port == 0
}
