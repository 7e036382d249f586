package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/host"
)

// checkNAT tests that a nat backend's replies to a client come back through this host.
func (b *backendChecker) checkNAT(ctx context.Context, l listener) {
	client, named := b.clientFor(b.addr)
	source, _ := b.routes.Source(b.addr)
	b.checkRedirects(client)
	if !named && slices.ContainsFunc(b.listeners, func(other listener) bool { return other.mode == l.mode && b.isNeighbour(other.vip.Addr()) }) {
		b.add(Warning, "clients", fmt.Sprintf("pool %s: a client on the subnet of the backends and the VIP cannot connect, since their replies to it bypass the balancer", b.pool.Name),
			"use fullnat, or if the clients are elsewhere, "+nameAClient)
	}
	// A datagram from the client could make the backend obey a redirect, so TCP tests the route.
	if !l.tcp && !b.checkDatagram(ctx, l, source, false) {
		return
	}
	q, ok := b.answerableProbe(l)
	if !ok && !l.tcp {
		b.addFinding(Warning, "replies", "ignores TCP, so the doctor could not tell whether its replies pass the balancer", "let it refuse TCP on the service's port")
	}
	if !ok || b.routes.IsLocal(client) {
		return
	}
	if b.isAnswered(ctx, client, q) {
		return
	}
	message := fmt.Sprintf("sends replies for %s by a way that bypasses the balancer, or not at all", client)
	remedy := "route the clients through this host"
	if b.isNeighbour(client) {
		b.addFault("replies", fmt.Sprintf("is on the subnet of the client %s, so its replies bypass the balancer", client), "use fullnat")
		return
	} else if b.link != nil {
		remedy = fmt.Sprintf("run `ip route replace default via %s` on it", source)
	}
	remedy += ", and check its firewall and rp_filter, or use fullnat"
	if !named {
		message = "sends replies for distant clients by a way that bypasses the balancer, or not at all"
		remedy += "; if only some clients are routed here, " + nameAClient
	}
	if b.isStandby(l.vip.Addr()) {
		b.addFinding(Warning, "replies", message, "run fwd doctor on the balancer that has the VIP")
		return
	}
	b.addFault("replies", message, remedy)
}

// isNeighbour reports whether an address is on the link of this host and the backend.
func (b *backendChecker) isNeighbour(addr netip.Addr) bool {
	at, onLink := b.routes.SubnetOf(addr)
	return onLink && b.link == &b.routes.Links[at]
}

// answerableProbe returns a SYN that the backend has answered from this host's own address. If there
// is none for a TCP listener, a finding says why.
func (b *backendChecker) answerableProbe(l listener) (q probe, ok bool) {
	q = b.probeFor(l)
	switch {
	case b.answeredPorts[q.to.Port()]:
	case b.mustAnswer(l): // checkPorts has reported this
		return q, false
	case b.reachablePort != 0:
		q.to = netip.AddrPortFrom(b.addr, b.reachablePort)
	default:
		if l.tcp {
			b.addUntested(l)
		}
		return q, false
	}
	return q, true
}

// isAnswered reports whether the backend treats a SYN from an address as it did this host's own. A
// probe that cannot be sent is reported, and counts as answered.
func (b *backendChecker) isAnswered(ctx context.Context, from netip.Addr, q probe) bool {
	reply, err := b.prober.askFrom(ctx, from, q)
	if err != nil {
		b.addProbeError(err)
	}
	return err != nil || reply != nil && (!reply.refused || !b.openPorts[q.to.Port()])
}

func isSet(family, device, key string) bool {
	value, _ := host.ReadValue(filepath.Join("/proc/sys/net", family, "conf", device, key))
	return value == "1"
}

// checkRedirects reports if this host sends ICMP redirects that let nat backends bypass it.
func (b *backendChecker) checkRedirects(client netip.Addr) {
	if out, _ := b.nextHop(client); b.link == nil || out != b.link {
		return
	}
	name := b.link.Name
	const effect = ", and a nat backend that obeys one bypasses it for that client"
	switch {
	case client.Is6() && isSet("ipv6", "all", "forwarding"):
		b.add(Note, "replies", "this host sends ICMPv6 redirects on "+name+effect, "set net.ipv6.conf.INTERFACE.accept_redirects=0 on the backends")
	case client.Is4() && isSet("ipv4", name, "forwarding") && (isSet("ipv4", "all", "send_redirects") || isSet("ipv4", name, "send_redirects")):
		b.add(Note, "replies", "this host sends ICMP redirects on "+name+effect,
			fmt.Sprintf("run `sysctl net/ipv4/conf/all/send_redirects=0 net/ipv4/conf/%s/send_redirects=0`", name))
	}
}

// checkSNAT tests that the backend answers each SNAT address.
func (b *backendChecker) checkSNAT(ctx context.Context, l listener) {
	q, overTCP := b.answerableProbe(l)
	for _, snat := range b.cfg.Dataplane.SNAT {
		if snat.Is4() != b.addr.Is4() || b.isTaken(snat) || l.tcp && !overTCP {
			continue
		}
		if b.isStandby(snat) || !b.borrow(ctx, snat, b.addr) {
			b.add(Warning, "replies", fmt.Sprintf("could not tell whether backends answer the snat address %s, since this host does not hold it", snat), "run fwd doctor again while it does")
			continue
		}
		lost := overTCP && !b.isAnswered(ctx, snat, q)
		answersUDP := !l.tcp && b.checkDatagram(ctx, l, snat, lost) // a firewall may pass only UDP
		if lost && !answersUDP && !b.has(Fault) {
			b.addFault("replies", fmt.Sprintf("does not answer the snat address %s", snat), "route that address to this host, and let it pass the backend's firewall")
		}
		if b.has(Fault) || !l.tcp && !answersUDP {
			return
		}
	}
}

// checkDirectReplies follows a dsr or tunnel backend's reply to a client. It can be seen only if
// it passes this host, or if the client answers it.
func (b *backendChecker) checkDirectReplies(ctx context.Context, l listener, own netip.Addr) {
	if b.isTaken(l.vip.Addr()) {
		return // checkConflicts has reported this
	}
	client, named := b.clientFor(l.vip.Addr())
	q := b.probeFor(l)
	defer b.prober.takePort(&q, client)()
	if !l.tcp {
		q, _ = b.asDatagram(l, q)
	}
	arrived, stopArrived := b.prober.watch(q.isReply)
	defer stopArrived()
	left, stopLeft := b.prober.watch(func(r *response) bool { return r.outgoing && r.from == q.to && r.to == q.from })
	defer stopLeft()
	var refusal *response
	var err error
	if named {
		refusal, err = b.prober.ask(ctx, q, q.isRefusalOfReply)
	} else {
		// Once a later question is answered, there is no need to wait out the timeout for this one.
		err = b.prober.sendRequest(q)
		_, _ = b.prober.askFromHost(ctx, own, b.probeFor(l))
		concurrent.Sleep(ctx, lateReplyWait, nil)
		b.prober.reset(q)
	}
	way, passesHere := b.ways[l], len(arrived) > 0
	switch {
	case err != nil:
		b.addProbeError(err)
	case passesHere && (len(left) == 0 && refusal == nil || b.willBeMartian(l.vip.Addr(), (<-arrived).ifindex)):
		remedy := "make the router its gateway, or have this host forward them: turn IP forwarding on, and let them pass its firewall"
		if client.Is4() {
			remedy += ", with accept_local=1 and rp_filter=0, since their source is a martian here"
		}
		b.addFault("replies", fmt.Sprintf("sends its replies from %s through this host, which drops them", l.vip.Addr()), remedy)
	case refusal != nil && refusal.dropped != "blocked":
	case len(way) > 0 && (named || passesHere):
		b.findings = append(b.findings, way...)
	case passesHere && !named:
	case !named:
		b.add(Warning, "replies", fmt.Sprintf("pool %s: could not tell whether replies reach %s clients, since in %s they do not pass this host", b.pool.Name, familyName(client), l.mode), nameAClient)
	case q.udp || b.mayGoElsewhere(l.vip.Addr()):
		b.addFinding(Warning, "replies", fmt.Sprintf("may not reach the client %s from %s: no answer came to this host", client, l.vip.Addr()), mendDirectReplies)
	default:
		b.addFault("replies", fmt.Sprintf("answers this host, but its replies from %s do not reach the client %s", l.vip.Addr(), client), mendDirectReplies)
	}
}

const mendDirectReplies = "check its default route, firewall and rp_filter, and have the routers accept packets from the VIP on its link"

// willBeMartian reports whether the kernel will refuse packets from a VIP once fwd holds it.
func (c *checker) willBeMartian(vip netip.Addr, ifindex int) bool {
	if !vip.Is4() || !c.cfg.Dataplane.ManageAddresses || isSet("ipv4", "all", "accept_local") {
		return false
	}
	return slices.ContainsFunc(c.routes.Links, func(l fib.Link) bool { return l.Index == ifindex && !isSet("ipv4", l.Name, "accept_local") })
}
