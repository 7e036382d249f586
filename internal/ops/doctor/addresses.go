package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/conflict"
)

// conflictWait is always spent, since a free address gets no answer.
const conflictWait = 400 * time.Millisecond

// checkConflicts finds the VIPs and SNAT addresses that other hosts have, or nobody.
func (c *checker) checkConflicts(ctx context.Context) {
	addrs := conflict.Addresses(c.cfg)
	var err error
	c.holders, err = conflict.Find(ctx, c.cfg, c.routes, addrs, min(c.Timeout, conflictWait))
	if err != nil {
		c.holders = nil
		c.add(Warning, "addresses", fmt.Sprintf("could not tell whether other hosts have the VIPs and snat addresses: %v", err), "run fwd doctor again")
		return
	}
	before := len(c.findings)
	for _, addr := range addrs {
		switch f := c.holders[addr]; {
		case f.Tolerated(c.cfg):
			c.add(Note, "addresses", f.Cause()+", which dataplane.take_addresses_in_use allows", "make sure that what that host gets for the address is forwarded or served")
		case f.Level == conflict.Certain:
			c.addError(Fault, "addresses", f.String())
		case f.Level == conflict.Doubtful:
			c.addError(Warning, "addresses", f.String())
		case f.Level == conflict.Shared:
			c.add(Note, "addresses", fmt.Sprintf("%s answers for %s, as another balancer would", f.Holder(), addr), "make sure that it is one")
		case f.OnLink && !c.cfg.Dataplane.ManageAddresses && !c.routes.IsLocal(addr):
			c.add(Warning, "routes", fmt.Sprintf("this host does not hold %s, so its neighbours cannot find it", addr),
				"see that keepalived gives it to one node; without keepalived, add it to an interface or turn dataplane.manage_addresses on")
		}
	}
	if len(c.findings) == before && len(c.holders) == len(addrs) {
		c.addOK("addresses", "no other host has a VIP or snat address")
	}
}

// isTaken reports whether packets from an address would be sent in another host's name.
func (c *checker) isTaken(addr netip.Addr) bool {
	f := c.holders[addr]
	return f.Level >= conflict.Doubtful && f.OnLink && !f.Tolerated(c.cfg)
}

// isStandby reports whether the traffic for an address is meant to be at another host for now.
func (c *checker) isStandby(addr netip.Addr) bool {
	return !c.cfg.Dataplane.ManageAddresses && !c.routes.IsLocal(addr) && (c.holders[addr].OnLink || c.holders[addr].Level != conflict.Free)
}

// mayGoElsewhere reports whether packets for a VIP may rightly miss this host, or the doctor's eyes.
func (c *checker) mayGoElsewhere(vip netip.Addr) bool {
	return c.blind || c.cfg.BGP != nil || c.cfg.Fleet != nil || c.holders[vip].Level != conflict.Free || c.isStandby(vip)
}

// nextHop returns the neighbour that takes packets for an address. The link is nil if that is
// on none of fwd's, or of the other family.
func (c *checker) nextHop(to netip.Addr) (link *fib.Link, neighbour netip.Addr) {
	routes, err := netlink.RouteGet(to.AsSlice())
	if err != nil || len(routes) == 0 || routes[0].Via != nil {
		return nil, neighbour
	}
	neighbour = to
	if gateway, ok := netip.AddrFromSlice(routes[0].Gw); ok {
		neighbour = gateway.Unmap()
	}
	if at := slices.IndexFunc(c.routes.Links, func(l fib.Link) bool { return l.Index == routes[0].LinkIndex }); at >= 0 {
		link = &c.routes.Links[at]
	}
	return link, neighbour
}

// borrow lets the doctor get packets for a free address that fwd does not hold yet: it asks the next
// hop towards their sender for its MAC, in that address's name. It reports whether they can arrive.
func (c *checker) borrow(ctx context.Context, addr, sender netip.Addr) bool {
	at, onLink := c.routes.OnLink(addr)
	if !onLink { // it is held, or routed
		return true
	}
	link, neighbour := c.nextHop(sender)
	if f, probed := c.holders[addr]; !probed || f.Level != conflict.Free || !c.cfg.Dataplane.ManageAddresses || link != &c.routes.Links[at] {
		return false
	}
	answer, _ := c.prober.resolve(ctx, link, addr, neighbour)
	return answer != nil
}

// probePorts avoids the services' ports if it can, since an SNAT address may be a VIP too.
func (c *checker) probePorts() []uint16 {
	var all, spare []uint16
	for port := uint16(firstPort); port <= lastPort; port++ {
		all = append(all, port)
		covers := func(l config.Listen) bool { return l.FirstPort <= port && port <= l.LastPort }
		if !slices.ContainsFunc(c.cfg.Services, func(s config.Service) bool { return slices.ContainsFunc(s.Listen, covers) }) {
			spare = append(spare, port)
		}
	}
	if len(spare) < len(all)/2 {
		return all
	}
	return spare
}
