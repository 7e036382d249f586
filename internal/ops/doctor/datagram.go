package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/packet"
)

// asDatagram gives a probe the payload of the pool's check, and reports whether the server must
// answer that. Otherwise it is a DNS query, which more servers answer than anything else.
func (b *backendChecker) asDatagram(l listener, q probe) (_ probe, mustAnswer bool) {
	question := new(dns.Msg).SetQuestion(".", dns.TypeNS)
	h := b.pool.Health
	if h != nil && h.Type == config.HealthDNS {
		question.SetQuestion(dns.Fqdn(h.Query), dns.StringToType[h.QueryType])
	}
	q.udp = true
	q.payload, _ = question.Pack() // a name that does not pack fails the health check too
	if h != nil && (h.Type == config.HealthUDP || h.Type == config.HealthPath) {
		q.payload = h.Send
	}
	if l.proxyProtocol {
		tuple := packet.NewTuple(packet.UDP, q.from, l.vip)
		q.payload = append(packet.ProxyHeader(&tuple, new([packet.MaxProxyHeaderSize]byte)), q.payload...)
	}
	return q, h != nil && !h.SilencePasses && !b.mayBeIdle(l) && b.checksUDPPort(b.portOf(l))
}

func (b *backendChecker) mayBeIdle(l listener) bool { return l.inRange && b.backend.Port == 0 }

func (b *backendChecker) checksUDPPort(port uint16) bool {
	switch h := b.pool.Health; {
	case h.Type != config.HealthUDP && h.Type != config.HealthDNS:
		return h.Type == config.HealthPath
	case len(h.Ports) > 0:
		return slices.Contains(h.Ports, port)
	default:
		return b.backend.Port != 0 || h.ServicePort == port
	}
}

// checkDatagram reports whether a UDP server answers as its clients need. If not, a finding says
// why, except for silence that the check allows, or that the caller has explained.
func (b *backendChecker) checkDatagram(ctx context.Context, l listener, from netip.Addr, silenceExplained bool) bool {
	q := b.probeFor(l)
	defer b.prober.takePort(&q, from)()
	q, mustAnswer := b.asDatagram(l, q)
	reply, err := b.prober.ask(ctx, q, func(r *response) bool {
		return r.udp && r.to == q.from && !r.outgoing && (!r.refused || r.from == q.to)
	})
	switch {
	case err != nil:
		b.addProbeError(err)
	case reply == nil && (silenceExplained || b.pool.Health != nil && b.pool.Health.SilencePasses):
	case reply == nil && mustAnswer:
		b.addFault("replies", fmt.Sprintf("does not answer datagrams from %s to %s", from, q.to), "check its server and its firewall")
	case reply == nil, reply.refused && b.mayBeIdle(l):
		b.addUntested(l)
	case reply.refused && l.mode.IsNAT():
		b.addFault("backend", fmt.Sprintf("refuses datagrams on port %d", q.to.Port()), "start its server, or correct the port")
	case reply.refused:
		b.addFault("backend", fmt.Sprintf("holds the VIP, but refuses datagrams to %s", l.vip), listenOnVIP(l))
	case reply.from != q.to:
		b.addFault("replies", fmt.Sprintf("answers datagrams for %s from %s, a wrong address that clients ignore", q.to, reply.from),
			fmt.Sprintf("have its server bind %s itself, not all addresses", q.to))
	default:
		return true
	}
	return false
}
