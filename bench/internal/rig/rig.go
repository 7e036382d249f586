// Package rig puts a contender on one end of a veth pair and the reflector on the
// other, and measures how fast frames circulate. Start reading at rig.go, and then
// Run in loop.go.
//
//	balancer                            far
//	fwd, a baseline or an outsider ---- reflector: all clients and backends
package rig

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/xdp/xsk"
)

// MTU leaves room for a tunnel around the largest frames.
const MTU = 1600

const device = site.FirstLink

// Setup is what all rigs of one comparison share.
type Setup struct {
	CPUs CPUs
	wire.Traffic
	// Flows is how many flows take turns. A kind that is AlwaysNew needs NewFlows.
	Flows int
	// Unconfirmed starts all flows after the first confirmedFlows as if they had
	// seen only one packet.
	Unconfirmed bool
	// Pktgen makes a rig that is fed by the kernel's generator alone.
	Pktgen bool
}

// Order returns the order in which to send flows to a table that already holds some.
func (s Setup) Order(held int) wire.Order {
	if s.Flows != NewFlows {
		return wire.Scattered(held)
	}
	order := wire.Endless()
	order.Position = uint32(held)
	return order
}

// NewFlows is the value of Setup.Flows at which no flow comes round again.
const NewFlows = 0

// Rig is one contender and its reflector. It is quiet between measurements.
type Rig struct {
	Name string
	Setup
	// Lost counts the frames that went into the closed loop and never came back.
	Lost uint64

	rewrite       wire.Rewrite
	foreign       bool
	lab           *lab.Lab
	balancer, far *lab.Host
	programs      *wire.Programs
	seeds         net.Conn
	sender        *xsk.Group // of the open loop
	worker        int        // the thread of fwd's worker, or 0
}

// build makes a rig, and has install put the contender on it.
func build(name string, setup Setup, rewrite wire.Rewrite, install func(*Rig) error) (*Rig, error) {
	return (&Rig{Name: name, Setup: setup, rewrite: rewrite}).build(install)
}

func (r *Rig) build(install func(*Rig) error) (*Rig, error) {
	r.lab = lab.New()
	err := r.connect()
	if err == nil {
		err = install(r)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", r.Name, err), r.Close())
	}
	return r, nil
}

// Close removes the rig and ends its contender.
func (r *Rig) Close() error { return r.lab.Close() }

func (r *Rig) connect() (err error) {
	r.programs, err = wire.Load(wire.Expectation{Traffic: r.Traffic, Rewrite: r.rewrite, FromPktgen: r.Pktgen, Foreign: r.foreign})
	if err != nil {
		return err
	}
	r.lab.OnClose(r.programs.Close)
	r.balancer, err = r.addHost("balancer")
	if err != nil {
		return err
	}
	r.far, err = r.addHost("far")
	if err != nil {
		return err
	}
	setMTU := func(l netlink.Link) error { return netlink.LinkSetMTU(l, MTU) }
	return cmp.Or(
		lab.Connect(r.balancer, device, r.far, device, 1),
		r.far.SetMAC(device, wire.FarMAC), r.far.WithLink(device, setMTU),
		r.balancer.SetMAC(device, wire.BalancerMAC), r.balancer.WithLink(device, setMTU),
		r.attach(r.far, r.programs.Reflect),
		r.addFamily(wire.Traffic{}, site.IPv4), // seeds are always IPv4
		r.addIPv6(),
		r.prepareOffers(),
		r.openSeeds(),
	)
}

func (r *Rig) addIPv6() error {
	if !r.IPv6 {
		return nil
	}
	return cmp.Or(r.balancer.Sysctl("net.ipv6.conf."+device+".disable_ipv6=0"), r.addFamily(r.Traffic, site.IPv6))
}

func (r *Rig) addFamily(t wire.Traffic, family site.Family) error {
	return cmp.Or(
		r.balancer.AddAddress(device, t.Prefix(netip.PrefixFrom(wire.Balancer, wire.Subnet.Bits()))),
		r.balancer.WithLink(device, func(l netlink.Link) error { return addNeighbours(l, t) }),
		r.balancer.SetRoute(site.AnyNet[family], t.Addr(wire.Far)),
	)
}

// addHost makes a host that sends nothing of its own accord.
func (r *Rig) addHost(name string) (*lab.Host, error) {
	host, err := r.lab.AddHost(name)
	if err != nil {
		return nil, err
	}
	return host, host.Sysctl("net.ipv6.conf.default.disable_ipv6=1",
		"net.ipv4.conf.all.send_redirects=0", "net.ipv4.conf.default.send_redirects=0")
}

func addNeighbours(l netlink.Link, t wire.Traffic) error {
	add := func(addr netip.Addr, mac net.HardwareAddr) error {
		return netlink.NeighSet(&netlink.Neigh{LinkIndex: l.Attrs().Index, State: netlink.NUD_PERMANENT, IP: t.Addr(addr).AsSlice(), HardwareAddr: mac})
	}
	err := add(wire.Far, wire.FarMAC)
	for n := 0; err == nil && n <= extraBackend; n++ {
		err = add(wire.Backend(n), wire.BackendMAC(n))
	}
	return err
}

func (r *Rig) attach(host *lab.Host, program *ebpf.Program) error {
	return host.WithLink(device, func(l netlink.Link) error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: l.Attrs().Index, Flags: link.XDPDriverMode})
		if err == nil {
			r.lab.OnClose(attached.Close)
		}
		return err
	})
}
