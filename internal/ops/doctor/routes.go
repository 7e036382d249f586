package doctor

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/netwatch"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/wire/packet"
)

// Reserved addresses, which only a default route covers. Nothing is sent to them.
var anywhere4, anywhere6 = netip.MustParseAddr("240.0.0.1"), netip.MustParseAddr("3fff::1")

// readRoutes takes the copy of the routes that a start would.
func (e *exam) readRoutes() {
	watcher, err := netwatch.Start(netwatch.Options{Interfaces: e.cfg.Dataplane.Interfaces, Refresh: time.Hour})
	if err != nil {
		e.refusal(Fault, "interface", err.Error())
		return
	}
	watcher.Close()
	e.routes = watcher.Table()
	if err := watcher.PolicyRouting(); err != nil {
		e.refusal(Warning, "routes", err.Error())
	}
}

// checkPlan reports what a start or a reload would refuse.
func (e *exam) checkPlan() {
	var ephemeral plan.PortRange
	ephemeral.First, ephemeral.Last = host.EphemeralPorts()
	err := plan.New(nil).Check(e.cfg.Packets(), e.routes, ephemeral)
	if faults, inFile := errors.AsType[config.Errors](err); inFile {
		for _, fault := range faults {
			e.refusal(Fault, "routes", fault.Error())
		}
	} else if err != nil {
		e.refusal(Fault, "routes", err.Error())
	}
}

func (e *exam) checkListeners() {
	for _, service := range e.cfg.Packets().Services {
		for _, listen := range service.Listen {
			client, family := anywhere4, "IPv4"
			if listen.Addr.Is6() {
				client, family = anywhere6, "IPv6"
			}
			if service.Mode.Translates() && e.routes.Lookup(client, 0).Reach == fib.Unreachable {
				e.add(Warning, "routes", "there is no default "+family+" route, so only clients with a route of their own get replies",
					"run `ip route add default via GATEWAY`")
			}
			if _, onLink := e.routes.OnLink(listen.Addr); onLink && !e.cfg.Dataplane.ManageAddresses && !e.isLocal(listen.Addr) {
				e.add(Warning, "routes", fmt.Sprintf("this host does not hold %s, so its neighbours cannot find it", listen.Addr),
					"add the address to an interface, or turn dataplane.manage_addresses on")
			}
		}
	}
}

func (e *exam) isLocal(addr netip.Addr) bool {
	_, local := slices.BinarySearchFunc(e.routes.Locals(), addr, netip.Addr.Compare)
	return local
}

// checkRoute reports whether packets can go to the backend at all.
func (v *visit) checkRoute() bool {
	routes, err := netlink.RouteGet(v.addr.AsSlice())
	if err != nil || len(routes) == 0 {
		v.fault("routes", "has no route", fmt.Sprintf("run `ip route add %s via GATEWAY`", v.addr))
		return false
	}
	if v.routes == nil || len(v.ways) == 0 || v.isLocal(v.addr) {
		return true
	}
	ours := slices.ContainsFunc(v.routes.Links, func(l fib.Link) bool { return l.Index == routes[0].LinkIndex })
	if !ours && slices.ContainsFunc(v.ways, func(w way) bool { return w.mode.Translates() }) {
		v.fault("routes", "is reached by an interface that fwd does not watch, so its replies are not translated", "add that interface to dataplane.interfaces")
	} else if !ours {
		v.say(Warning, "routes", "is reached by an interface that fwd does not use, so its packets go through the kernel", "add that interface to dataplane.interfaces")
	}
	return true
}

// checkRouteMTU finds clients' packets that fwd would have to answer with "too big".
func (v *visit) checkRouteMTU() {
	widest := slices.MaxFunc(v.routes.Links, func(a, b fib.Link) int { return a.MTU - b.MTU })
	mtu := int(v.routes.Lookup(v.addr, 0).MTU)
	for _, w := range v.ways {
		needed := widest.MTU + tunnels[w.mode].Overhead(packet.AddrFrom(v.addr))
		level := Note // for a tunnel that is the usual state of things
		if !w.mode.Tunnels() {
			needed, level = widest.MTU, Warning
		}
		if mtu < needed {
			v.add(level, "mtu", fmt.Sprintf("pool %s: a full packet from %s needs an MTU of %d in %s, and the route has %d, so uploads depend on ICMP reaching the client",
				v.pool.Name, widest.Name, needed, w.mode, mtu),
				"raise the MTU towards the backends, or lower the MSS: max_mss in the NAT modes, else advmss on the backends' routes")
		}
	}
}
