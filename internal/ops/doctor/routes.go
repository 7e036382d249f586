package doctor

import (
	"errors"
	"fmt"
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

// readRoutes copies the kernel's routes, as fwd does when it starts.
func (c *checker) readRoutes() {
	watcher, err := netwatch.Start(netwatch.Options{Interfaces: c.cfg.Dataplane.Interfaces, Refresh: time.Hour})
	if err != nil {
		c.addError(Fault, "interface", err.Error())
		return
	}
	watcher.Close()
	c.routes = watcher.Table()
	if err := watcher.PolicyRouting(); err != nil {
		c.addError(Warning, "routes", err.Error())
	}
}

// checkPlan reports what a start or a reload would refuse.
func (c *checker) checkPlan() {
	var ephemeral plan.PortRange
	ephemeral.First, ephemeral.Last = host.EphemeralPorts()
	err := plan.Check(c.cfg.PacketTier(), c.routes, ephemeral)
	if faults, inFile := errors.AsType[config.Errors](err); inFile {
		for _, fault := range faults {
			c.addError(Fault, "routes", fault.Error())
		}
	} else if err != nil {
		c.addError(Fault, "routes", err.Error())
	}
}

// checkRoute reports whether packets can go to the backend at all.
func (b *backendChecker) checkRoute() bool {
	routes, err := netlink.RouteGet(b.addr.AsSlice())
	if err != nil || len(routes) == 0 {
		b.addFault("routes", "has no route", fmt.Sprintf("run `ip route add %s via GATEWAY`", b.addr))
		return false
	}
	if b.routes == nil || len(b.listeners) == 0 || b.routes.IsLocal(b.addr) {
		return true
	}
	ours := slices.ContainsFunc(b.routes.Links, func(l fib.Link) bool { return l.Index == routes[0].LinkIndex })
	if !ours && slices.ContainsFunc(b.listeners, func(l listener) bool { return l.mode.IsNAT() }) {
		b.addFault("routes", "is reached by an interface that fwd does not watch, so its replies are not translated", "add that interface to dataplane.interfaces")
	} else if !ours {
		b.addFinding(Warning, "routes", "is reached by an interface that fwd does not use, so its packets go through the kernel", "add that interface to dataplane.interfaces")
	}
	return true
}

// checkRouteMTU reports a route that is too narrow for a client's full-sized packet, which fwd
// would have to answer with ICMP "too big".
func (b *backendChecker) checkRouteMTU() {
	widest := slices.MaxFunc(b.routes.Links, func(x, y fib.Link) int { return x.MTU - y.MTU })
	mtu := int(b.routes.Lookup(b.addr, 0).MTU)
	for _, l := range b.listeners {
		needed := widest.MTU + plan.Tunnels[l.mode].Overhead(packet.AddrFrom(b.addr))
		level := Note // this is normal for a tunnel
		if !l.mode.IsTunnel() {
			needed, level = widest.MTU, Warning
		}
		if mtu < needed {
			b.add(level, "mtu", fmt.Sprintf("pool %s: a full packet from %s needs an MTU of %d in %s, and the route has %d, so uploads depend on ICMP reaching the client",
				b.pool.Name, widest.Name, needed, l.mode, mtu),
				"raise the MTU towards the backends, or lower the MSS: max_mss in the NAT modes, else advmss on the backends' routes")
		}
	}
}
