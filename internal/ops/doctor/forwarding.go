package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/packet"
)

var tunnels = map[config.Mode]packet.Tunnel{config.ModeIPIP: packet.IPIP, config.ModeGRE: packet.GRE, config.ModeGUE: packet.GUE}

// checkWays sends what a client's first packet would become, by each listener.
func (v *visit) checkWays(ctx context.Context) {
	// The way back from a translating backend is the same for all its listeners.
	var distinct []way
	for _, w := range v.ways {
		if !w.mode.Translates() || !slices.ContainsFunc(distinct, func(other way) bool { return other.mode == w.mode }) {
			distinct = append(distinct, w)
		}
	}
	for _, found := range atOnce(distinct, func(w way) findings {
		one := *v
		one.findings = nil
		switch w.mode {
		case config.ModeNAT:
			one.checkReplyPath(ctx)
			one.checkRedirects()
		case config.ModeFullNAT:
			one.checkSNAT(ctx)
		default:
			one.checkVIP(ctx, w)
			one.checkSilence(ctx, w)
		}
		return one.findings
	}) {
		v.findings = append(v.findings, found...)
	}
	if v.answering == 0 && !slices.ContainsFunc(v.ways, func(w way) bool { return w.tcp }) {
		v.say(Note, "backend", "ignores TCP, so the way to its UDP ports is untested", "use a health check of type path")
	}
}

func (v *visit) checkVIP(ctx context.Context, w way) {
	from, ok := v.sourceLike(w.vip.Addr())
	if _, onLink := v.routes.OnLink(v.addr); w.mode == config.ModeDSR && !onLink {
		return // checkPlan has said so
	} else if !ok {
		v.say(Note, "vip", fmt.Sprintf("was not asked for %s, since this host has no address of that family", w.vip.Addr()), "add one to a dataplane interface")
		return
	}
	own, _ := v.routes.Source(v.addr)
	reply, err := v.wire.knock(ctx, knock{
		from: netip.AddrPortFrom(from, 0), to: w.vip, towards: v.addr,
		tunnel: tunnels[w.mode], outerSource: own, guePort: w.guePort,
	})
	switch {
	case v.unsent(err):
	case reply == nil && (w.tcp || v.answering != 0) && w.mode == config.ModeDSR:
		v.fault("vip", fmt.Sprintf("does not answer for the VIP %s", w.vip.Addr()), v.prepare(w)+", and check its firewall")
	case reply == nil && (w.tcp || v.answering != 0):
		v.fault("vip", fmt.Sprintf("does not answer for the VIP %s through %s", w.vip.Addr(), w.mode), v.prepare(w)+", and let the tunnel and the replies pass the firewalls")
	case reply != nil && reply.refused && w.tcp:
		v.fault("backend", fmt.Sprintf("holds the VIP, but refuses connections to %s", w.vip), "start its server, and have it listen on the VIP or on all addresses")
	}
}

func (v *visit) prepare(w way) string {
	command := fmt.Sprintf("fwd backend --mode %s --vip %s", w.mode, w.vip.Addr())
	if own, ok := v.routes.Source(v.addr); ok && w.mode.Tunnels() {
		command += " --balancer " + own.String()
	}
	if w.mode == config.ModeGUE {
		command += fmt.Sprint(" --gue-port ", w.guePort)
	}
	return "run `" + command + "` on it"
}

func (v *visit) unsent(err error) bool {
	if err != nil {
		v.say(Warning, "backend", fmt.Sprintf("could not be probed: %v", err), "check this host's firewall and routes")
	}
	return err != nil
}

// sourceLike returns an address of this host, of another's family, that the backend can answer.
func (v *visit) sourceLike(other netip.Addr) (netip.Addr, bool) {
	if other.Is4() == v.addr.Is4() {
		return v.routes.Source(v.addr)
	}
	for _, local := range v.routes.Locals() {
		if _, onLink := v.routes.OnLink(local.Next()); onLink && local.IsGlobalUnicast() && local.Is4() == other.Is4() {
			return v.routes.Source(local.Next())
		}
	}
	return netip.Addr{}, false
}

// checkFrameSize finds a link that is narrower than this host believes.
func (v *visit) checkFrameSize(ctx context.Context) {
	own, ok := v.routes.Source(v.addr)
	if v.answering == 0 || !ok {
		return
	}
	size := min(int(v.routes.Lookup(v.addr, 0).MTU), maxKnock)
	reply, err := v.wire.knock(ctx, knock{from: netip.AddrPortFrom(own, 0), to: netip.AddrPortFrom(v.addr, v.answering), towards: v.addr, size: size})
	if v.unsent(err) || reply != nil {
		return
	}
	message := fmt.Sprintf("answers small packets, but not one of %d bytes", size)
	if v.link != nil {
		v.fault("mtu", message, "give it, the switch and "+v.link.Name+" the same MTU")
	} else { // a router may be saying so by ICMP, which fwd heeds
		v.say(Warning, "mtu", message, "widen the narrow link, or set its MTU on this host's route to the backend")
	}
}
