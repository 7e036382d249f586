package dataplane

import (
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// reject answers a packet as a closed port would, and returns the reason.
func (p *Pipeline) reject(f *workerio.Frame, reason dropReason) dropReason {
	switch {
	case f.Proto != packet.TCP:
		p.sendICMPError(f, packet.PortUnreachable, 0)
	case f.TCP().Flags()&packet.RST != 0 || !p.isRemote(f.Src):
	case p.rejectLimit.allow(p.now):
		p.scratch.generated.BuildReset(&f.Packet)
		p.counters.events[eventResetSent]++
		p.originate(&p.scratch.generated, f.Hash)
	default:
		p.counters.events[eventRateLimited]++
	}
	return reason
}

// sendICMPError sends an ICMP error about a packet, though never about an error.
func (p *Pipeline) sendICMPError(f *workerio.Frame, problem packet.ICMPError, mtu int) {
	if f.Class != packet.Control {
		p.sendICMPErrorAbout(&f.Packet, problem, mtu)
	}
}

func (p *Pipeline) sendICMPErrorAbout(about *packet.Packet, problem packet.ICMPError, mtu int) {
	if !p.isRemote(about.Src) {
		return
	}
	if !p.icmpLimit.allow(p.now) {
		p.counters.events[eventRateLimited]++
		return
	}
	// The VIP is the one address of ours that surely gets through to a client.
	from := about.Dst
	if !p.snap.Addresses.Find(from).Own {
		if own, ok := p.snap.Routes.Source(about.Src.IP()); ok {
			from = packet.AddrFrom(own)
		}
	}
	p.scratch.generated.BuildError(problem, mtu, from, about)
	p.counters.events[eventErrorSent]++
	p.originate(&p.scratch.generated, p.flows.Hash(&about.Tuple))
}

// originate routes a packet that the pipeline made. It is no received frame,
// so its loss is not a drop. The hash chooses among equal ways.
func (p *Pipeline) originate(f *workerio.Frame, hash uint64) {
	w := p.wayBy(p.snap.Routes.Lookup(f.Dst.IP(), uint32(hash)), f.Dst)
	f.Hash = hash
	p.send(f, &w)
}

// originateToClient sends such a packet to a flow's client, by the way that the
// backend's take. The flow's packets to the backend have the tuple onward.
func (p *Pipeline) originateToClient(f *workerio.Frame, onward *packet.Tuple) {
	reply := onward.Reverse()
	p.originate(f, p.flows.Hash(&reply))
}

// originateToBackend sends such a packet to a listener's backend, by the way of the flow
// with this key.
func (p *Pipeline) originateToBackend(f *workerio.Frame, l *snapshot.Listener, backend uint32, key *packet.Tuple) {
	f.Hash = p.flows.Hash(key)
	if w, ok := p.backendEgress(l, backend, f.Hash); ok {
		p.send(f, &w)
	}
}
