package doctor

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/sys/concurrent"
)

// checkForwarding sends, for each listener, the packet that fwd would make of a client's first.
func (b *backendChecker) checkForwarding(ctx context.Context) {
	// In a NAT mode the backend cannot tell one VIP from another.
	var distinct []listener
	for _, l := range b.listeners {
		alike := func(other listener) bool {
			return other.mode == l.mode && other.tcp == l.tcp && b.portOf(other) == b.portOf(l)
		}
		if !l.mode.IsNAT() || !slices.ContainsFunc(distinct, alike) {
			distinct = append(distinct, l)
		}
	}
	results := concurrent.Map(distinct, func(l listener) findings {
		one := *b
		one.findings = nil
		switch l.mode {
		case config.ModeNAT:
			one.checkNAT(ctx, l)
		case config.ModeFullNAT:
			one.checkSNAT(ctx, l)
		default:
			one.checkDirect(ctx, l)
			one.checkVIPNotAdvertised(ctx, l)
		}
		return one.findings
	})
	b.findings = append(b.findings, slices.Concat(results...)...)
}

// probeFor returns what fwd would send the backend for a listener, but for its source.
func (b *backendChecker) probeFor(l listener) probe {
	if l.mode.IsNAT() {
		return probe{to: netip.AddrPortFrom(b.addr, b.portOf(l)), via: b.addr}
	}
	source, _ := b.routes.Source(b.addr)
	return probe{to: l.vip, via: b.addr, tunnel: plan.Tunnels[l.mode], outerSource: source, guePort: l.guePort}
}

func (b *backendChecker) portOf(l listener) uint16 { return cmp.Or(b.backend.Port, l.vip.Port()) }

// checkDirect tests a dsr or tunnel backend. It asks from this host first, where it sees the reply.
func (b *backendChecker) checkDirect(ctx context.Context, l listener) {
	from, ok := b.sourceInFamilyOf(l.vip.Addr())
	if _, onLink := b.routes.OnLink(b.addr); l.mode == config.ModeDSR && !onLink {
		return // checkPlan has reported this
	} else if !ok {
		b.addFinding(Warning, "vip", fmt.Sprintf("was not asked for %s, since this host has no address of that family", l.vip.Addr()), "add one to a dataplane interface")
		return
	}
	reply, err := b.prober.askFromHost(ctx, from, b.probeFor(l))
	// A firewall may drop the idle ports of a range, but then on the backend's own address too.
	due := b.mustAnswer(l) || !l.inRange && b.reachablePort != 0 || b.answeredPorts[l.vip.Port()]
	switch {
	case err != nil:
		b.addProbeError(err)
	case reply == nil && !l.tcp && b.checkDatagram(ctx, l, from, due): // a firewall may pass only UDP
		b.checkDirectReplies(ctx, l, from)
	case b.has(Fault):
	case reply == nil && due && l.mode == config.ModeDSR:
		b.addFault("vip", fmt.Sprintf("does not answer for the VIP %s", l.vip.Addr()), b.setupRemedy(l)+", and check its firewall")
	case reply == nil && due:
		b.addFault("vip", fmt.Sprintf("does not answer for the VIP %s through %s", l.vip.Addr(), l.mode), b.setupRemedy(l)+", and let the tunnel and the replies pass the firewalls")
	case reply != nil && reply.refused && b.mustAnswer(l):
		b.addFault("backend", fmt.Sprintf("holds the VIP, but refuses connections to %s", l.vip), listenOnVIP(l))
	case l.tcp && (reply == nil || reply.refused):
		b.addUntested(l)
	case l.tcp || reply != nil && b.checkDatagram(ctx, l, from, false):
		b.checkDirectReplies(ctx, l, from)
	}
}

func listenOnVIP(l listener) string {
	if l.tcp {
		return "start its server, and have it listen on the VIP or on all addresses"
	}
	return "start its server, and have it bind the VIP itself"
}

// addUntested is for a listener on whose port the backend says nothing, which it is free to do.
func (b *backendChecker) addUntested(l listener) {
	showsTheWay := func(other listener) bool {
		return other.mode == l.mode && other.vip.Addr() == l.vip.Addr() && b.mustAnswer(other)
	}
	if b.mayBeIdle(l) && slices.ContainsFunc(b.listeners, showsTheWay) {
		return
	}
	message := fmt.Sprintf("does not serve port %d, the first of its range, so the doctor could not tell whether clients can connect", b.portOf(l))
	remedy := "give a port that must be open a listen address of its own"
	if !b.mayBeIdle(l) {
		message = fmt.Sprintf("ignores the probes of port %d, so the doctor could not tell whether clients get replies", b.portOf(l))
		remedy = "give the pool a udp or path check with a `send` that the server answers, or with expect_reply: false if it never does"
	}
	b.addFinding(Warning, "replies", message, remedy)
}

func (b *backendChecker) setupRemedy(l listener) string {
	command := fmt.Sprintf("fwd backend --mode %s --vip %s", l.mode, l.vip.Addr())
	if source, ok := b.routes.Source(b.addr); ok && l.mode.IsTunnel() {
		command += " --balancer " + source.String()
	}
	if l.mode == config.ModeGUE {
		command += fmt.Sprint(" --gue-port ", l.guePort)
	}
	return "run `" + command + "` on it"
}

func (b *backendChecker) addProbeError(err error) {
	b.addFinding(Warning, "backend", fmt.Sprintf("could not be probed: %v", err), "check this host's firewall and routes")
}

// sourceInFamilyOf returns an address of this host that the backend can reply to, in the same
// family as other.
func (b *backendChecker) sourceInFamilyOf(other netip.Addr) (netip.Addr, bool) {
	if other.Is4() == b.addr.Is4() {
		return b.routes.Source(b.addr)
	}
	for _, local := range b.routes.Locals() {
		if _, onLink := b.routes.OnLink(local.Next()); onLink && local.IsGlobalUnicast() && local.Is4() == other.Is4() {
			return b.routes.Source(local.Next())
		}
	}
	return netip.Addr{}, false
}

// checkFrameSize finds a link on the way to the backend whose MTU is below that of the route.
func (b *backendChecker) checkFrameSize(ctx context.Context) {
	source, ok := b.routes.Source(b.addr)
	if b.reachablePort == 0 || !ok {
		return
	}
	size := min(int(b.routes.Lookup(b.addr, 0).MTU), maxProbeSize)
	headers := 60
	if b.addr.Is4() {
		headers = 40
	}
	reply, err := b.prober.askFromHost(ctx, source, probe{to: netip.AddrPortFrom(b.addr, b.reachablePort), via: b.addr, payload: make([]byte, max(size-headers, 0))})
	if err != nil {
		b.addProbeError(err)
	}
	if err != nil || reply != nil {
		return
	}
	message := fmt.Sprintf("answers small packets, but not one of %d bytes", size)
	if b.link != nil {
		b.addFault("mtu", message, "give it, the switch and "+b.link.Name+" the same MTU")
	} else { // a router may be sending ICMP "too big", which fwd obeys
		b.addFinding(Warning, "mtu", message, "widen the narrow link, or set its MTU on this host's route to the backend")
	}
}
