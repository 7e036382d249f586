package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/config"
)

// borrowedPort is the source port of a probe from an address that may not be
// this host's. It is below the SNAT ports, whose packets a running fwd takes.
const borrowedPort = 1023

// checkReplyPath asks a nat backend as a client would, and watches for the reply.
func (v *visit) checkReplyPath(ctx context.Context) {
	if v.answering == 0 {
		return
	}
	client, genuine := v.standIn()
	if !client.IsValid() {
		v.say(Note, "replies", "has an untested reply path: no address of this host can stand in for a client's", "name one with --client")
		return
	}
	k := knock{from: netip.AddrPortFrom(client, borrowedPort), to: netip.AddrPortFrom(v.addr, v.answering), towards: v.addr}
	if !genuine {
		k.replier = v.mac
	}
	if reply, err := v.wire.knock(ctx, k); v.unsent(err) || reply != nil {
		return
	}
	remedy := "route the clients through this host"
	if own, _ := v.routes.Source(v.addr); v.link != nil {
		remedy = fmt.Sprintf("run `ip route replace default via %s` on it", own)
	}
	v.fault("replies", fmt.Sprintf("sends replies for %s by a way that bypasses the balancer, or not at all", client), remedy+", or use fullnat")
}

// checkRedirects finds a host that tells its nat backends of a shorter way to the clients.
func (v *visit) checkRedirects() {
	if v.link == nil || !v.addr.Is4() {
		return
	}
	on := func(device, key string) bool {
		value, _ := os.ReadFile(filepath.Join("/proc/sys/net/ipv4/conf", device, key))
		return strings.TrimSpace(string(value)) == "1"
	}
	name := v.link.Name
	out, err := netlink.RouteGet(anywhere4.AsSlice())
	if err == nil && len(out) > 0 && out[0].LinkIndex == v.link.Index && on(name, "forwarding") && (on("all", "send_redirects") || on(name, "send_redirects")) {
		v.add(Note, "replies", "this host sends ICMP redirects on "+name+", and a nat backend that obeys one bypasses it for that client",
			fmt.Sprintf("run `sysctl net/ipv4/conf/all/send_redirects=0 net/ipv4/conf/%s/send_redirects=0`", name))
	}
}

// standIn returns the client to ask as. Any route leads to an address of the
// balancer, so one serves only for a neighbour on another subnet, whose MAC
// then shows that the reply came straight here.
func (v *visit) standIn() (client netip.Addr, genuine bool) {
	if at := slices.IndexFunc(v.Clients, func(a netip.Addr) bool { return a.Is4() == v.addr.Is4() }); at >= 0 {
		return v.Clients[at], true
	}
	if v.link == nil {
		return client, false
	}
	var candidates []netip.Addr
	for _, w := range v.ways {
		candidates = append(candidates, w.vip.Addr())
	}
	for _, addr := range append(candidates, v.routes.Locals()...) {
		// A running fwd takes replies for other hosts, and their MACs are lost.
		visible := v.stopped || v.isLocal(addr)
		if visible && addr.Is4() == v.addr.Is4() && addr.IsGlobalUnicast() && !v.sharesLink(addr) && !v.spokenFor(addr) {
			return addr, false
		}
	}
	return client, false
}

func (v *visit) sharesLink(addr netip.Addr) bool {
	// An address that the host holds may have a route of its own, which its subnet lacks.
	return slices.ContainsFunc([]netip.Addr{addr, addr.Next(), addr.Prev()}, func(a netip.Addr) bool {
		link, onLink := v.routes.OnLink(a)
		return onLink && v.routes.Links[link].Index == v.link.Index
	})
}

// spokenFor reports whether a backend may hold addr itself, or a reply to it be taken for a client's packet.
func (e *exam) spokenFor(addr netip.Addr) bool {
	return slices.ContainsFunc(e.cfg.Services, func(s config.Service) bool {
		return slices.ContainsFunc(s.Listen, func(l config.Listen) bool {
			return l.Addr == addr && (!s.Mode.Translates() || l.FirstPort <= borrowedPort && borrowedPort <= l.LastPort)
		})
	})
}

// checkSNAT can try only the addresses that the host holds: nobody answers ARP for the others.
func (v *visit) checkSNAT(ctx context.Context) {
	for _, snat := range v.cfg.Dataplane.SNAT {
		if snat.Is4() != v.addr.Is4() || v.answering == 0 {
			continue
		}
		if !v.isLocal(snat) {
			v.add(Note, "replies", fmt.Sprintf("this host does not hold the snat address %s, so the way back to it is untested", snat), "run fwd doctor again while fwd runs")
			continue
		}
		reply, err := v.wire.knock(ctx, knock{from: netip.AddrPortFrom(snat, borrowedPort), to: netip.AddrPortFrom(v.addr, v.answering), towards: v.addr})
		if !v.unsent(err) && reply == nil {
			v.fault("replies", fmt.Sprintf("does not answer the snat address %s", snat), "route that address to this host, and let it pass the backend's firewall")
			return
		}
	}
}
