package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/sys/concurrent"
)

// checkForwarding sends, for each listener, the packet that fwd would make of a client's SYN.
func (b *backendChecker) checkForwarding(ctx context.Context) {
	// In a NAT mode the reply path is the same for all listeners, so one of them is enough.
	var distinct []listener
	for _, l := range b.listeners {
		if !l.mode.IsNAT() || !slices.ContainsFunc(distinct, func(other listener) bool { return other.mode == l.mode }) {
			distinct = append(distinct, l)
		}
	}
	results := concurrent.Map(distinct, func(l listener) findings {
		one := *b
		one.findings = nil
		switch l.mode {
		case config.ModeNAT:
			one.checkReplyPath(ctx)
			one.checkRedirects()
		case config.ModeFullNAT:
			one.checkSNAT(ctx)
		default:
			one.checkVIP(ctx, l)
			one.checkVIPNotAdvertised(ctx, l)
		}
		return one.findings
	})
	b.findings = append(b.findings, slices.Concat(results...)...)
	switch {
	case b.reachablePort != 0 || slices.ContainsFunc(b.listeners, b.mustAnswer):
	case slices.ContainsFunc(b.listeners, func(l listener) bool { return l.tcp }):
		b.addFinding(Note, "backend", "ignores the first port of its range, so the way to it is untested", "give a port that must be open a listen address of its own")
	default:
		b.addFinding(Note, "backend", "ignores TCP, so the way to its UDP ports is untested", "use a health check of type path")
	}
}

func (b *backendChecker) checkVIP(ctx context.Context, l listener) {
	from, ok := b.sourceInFamilyOf(l.vip.Addr())
	if _, onLink := b.routes.OnLink(b.addr); l.mode == config.ModeDSR && !onLink {
		return // checkPlan has reported this
	} else if !ok {
		b.addFinding(Note, "vip", fmt.Sprintf("was not asked for %s, since this host has no address of that family", l.vip.Addr()), "add one to a dataplane interface")
		return
	}
	source, _ := b.routes.Source(b.addr)
	reply, err := b.prober.probeSYN(ctx, synProbe{
		from: netip.AddrPortFrom(from, 0), to: l.vip, backend: b.addr,
		tunnel: plan.Tunnels[l.mode], outerSource: source, guePort: l.guePort,
	})
	// A firewall may drop the idle ports of a range, but then on the backend's own address too.
	due := b.mustAnswer(l) || !l.inRange && b.reachablePort != 0 || b.answeredPorts[l.vip.Port()]
	switch {
	case err != nil:
		b.addProbeError(err)
	case reply == nil && due && l.mode == config.ModeDSR:
		b.addFault("vip", fmt.Sprintf("does not answer for the VIP %s", l.vip.Addr()), b.setupRemedy(l)+", and check its firewall")
	case reply == nil && due:
		b.addFault("vip", fmt.Sprintf("does not answer for the VIP %s through %s", l.vip.Addr(), l.mode), b.setupRemedy(l)+", and let the tunnel and the replies pass the firewalls")
	case reply != nil && reply.reset && b.mustAnswer(l):
		b.addFault("backend", fmt.Sprintf("holds the VIP, but refuses connections to %s", l.vip), "start its server, and have it listen on the VIP or on all addresses")
	}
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

// probeOwnAddress sends a SYN to the backend's reachable port, and reports whether it was sent
// but got no reply.
func (b *backendChecker) probeOwnAddress(ctx context.Context, probe synProbe) (unanswered bool) {
	probe.to, probe.backend = netip.AddrPortFrom(b.addr, b.reachablePort), b.addr
	reply, err := b.prober.probeSYN(ctx, probe)
	if err != nil {
		b.addProbeError(err)
	}
	return err == nil && reply == nil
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
	unanswered := b.probeOwnAddress(ctx, synProbe{from: netip.AddrPortFrom(source, 0), size: size})
	if !unanswered {
		return
	}
	message := fmt.Sprintf("answers small packets, but not one of %d bytes", size)
	if b.link != nil {
		b.addFault("mtu", message, "give it, the switch and "+b.link.Name+" the same MTU")
	} else { // a router may be sending ICMP "too big", which fwd obeys
		b.addFinding(Warning, "mtu", message, "widen the narrow link, or set its MTU on this host's route to the backend")
	}
}
