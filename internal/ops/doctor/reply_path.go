package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/host"
)

// spoofedSourcePort is the source port of a probe from an address that may not be
// this host's. It is below the SNAT ports, whose packets a running fwd takes.
const spoofedSourcePort = 1023

// checkReplyPath sends a nat backend a SYN from a client's address, to see whether the reply
// comes back through this host.
func (b *backendChecker) checkReplyPath(ctx context.Context) {
	if b.reachablePort == 0 {
		return
	}
	client, fromFlag := b.probeClient()
	if !client.IsValid() {
		b.addFinding(Note, "replies", "has an untested reply path: no address of this host can stand in for a client's", "name one with --client")
		return
	}
	probe := synProbe{from: netip.AddrPortFrom(client, spoofedSourcePort)}
	if !fromFlag {
		probe.replyMAC = b.mac
	}
	unanswered := b.probeOwnAddress(ctx, probe)
	if !unanswered {
		return
	}
	remedy := "route the clients through this host"
	if source, _ := b.routes.Source(b.addr); b.link != nil {
		remedy = fmt.Sprintf("run `ip route replace default via %s` on it", source)
	}
	b.addFault("replies", fmt.Sprintf("sends replies for %s by a way that bypasses the balancer, or not at all", client), remedy+", or use fullnat")
}

// checkRedirects reports if this host sends ICMP redirects that let nat backends bypass it.
func (b *backendChecker) checkRedirects() {
	if b.link == nil || !b.addr.Is4() {
		return
	}
	on := func(device, key string) bool {
		value, _ := host.ReadValue(filepath.Join("/proc/sys/net/ipv4/conf", device, key))
		return value == "1"
	}
	name := b.link.Name
	out, err := netlink.RouteGet(defaultRouteAddr4.AsSlice())
	if err == nil && len(out) > 0 && out[0].LinkIndex == b.link.Index && on(name, "forwarding") && (on("all", "send_redirects") || on(name, "send_redirects")) {
		b.add(Note, "replies", "this host sends ICMP redirects on "+name+", and a nat backend that obeys one bypasses it for that client",
			fmt.Sprintf("run `sysctl net/ipv4/conf/all/send_redirects=0 net/ipv4/conf/%s/send_redirects=0`", name))
	}
}

// probeClient returns the source address for checkReplyPath: the one from --client, or else
// one of the balancer's. A reply to the balancer arrives by any route, and so proves something
// only if the backend is on-link and the address is in another subnet. The reply's source MAC
// then shows whether it came straight here.
func (b *backendChecker) probeClient() (client netip.Addr, fromFlag bool) {
	if at := slices.IndexFunc(b.Clients, func(a netip.Addr) bool { return a.Is4() == b.addr.Is4() }); at >= 0 {
		return b.Clients[at], true
	}
	if b.link == nil {
		return client, false
	}
	var candidates []netip.Addr
	for _, l := range b.listeners {
		candidates = append(candidates, l.vip.Addr())
	}
	for _, addr := range append(candidates, b.routes.Locals()...) {
		// A running fwd consumes replies to other hosts' addresses, which hides their source MAC.
		visible := b.stopped || b.routes.IsLocal(addr)
		if visible && addr.Is4() == b.addr.Is4() && addr.IsGlobalUnicast() && !b.sharesLink(addr) && !b.conflictsWithListener(addr) {
			return addr, false
		}
	}
	return client, false
}

func (b *backendChecker) sharesLink(addr netip.Addr) bool {
	// The adjacent addresses are tried too, since a local address may have a route of its own that
	// differs from its subnet's.
	return slices.ContainsFunc([]netip.Addr{addr, addr.Next(), addr.Prev()}, func(a netip.Addr) bool {
		link, onLink := b.routes.OnLink(a)
		return onLink && b.routes.Links[link].Index == b.link.Index
	})
}

// conflictsWithListener reports whether addr is a VIP that cannot be a probe's source: either
// the backend may hold it too, or fwd would take the reply for a client's packet.
func (c *checker) conflictsWithListener(addr netip.Addr) bool {
	return slices.ContainsFunc(c.cfg.Services, func(s config.Service) bool {
		return slices.ContainsFunc(s.Listen, func(l config.Listen) bool {
			return l.Addr == addr && (!s.Mode.IsNAT() || l.FirstPort <= spoofedSourcePort && spoofedSourcePort <= l.LastPort)
		})
	})
}

// checkSNAT tests that the backend can reply to each SNAT address. It skips those that the
// host does not hold, because nobody answers ARP for them.
func (b *backendChecker) checkSNAT(ctx context.Context) {
	for _, snat := range b.cfg.Dataplane.SNAT {
		if snat.Is4() != b.addr.Is4() || b.reachablePort == 0 {
			continue
		}
		if !b.routes.IsLocal(snat) {
			b.add(Note, "replies", fmt.Sprintf("this host does not hold the snat address %s, so the way back to it is untested", snat), "run fwd doctor again while fwd runs")
			continue
		}
		unanswered := b.probeOwnAddress(ctx, synProbe{from: netip.AddrPortFrom(snat, spoofedSourcePort)})
		if unanswered {
			b.addFault("replies", fmt.Sprintf("does not answer the snat address %s", snat), "route that address to this host, and let it pass the backend's firewall")
			return
		}
	}
}
