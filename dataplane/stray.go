package dataplane

import (
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
	"example.com/fwd/internal/transit"
)

// stray handles a packet that is neither to a service nor part of a flow.
func (p *Pipeline) stray(f *transit.Frame) drop {
	dst := p.snap.Addresses.Find(f.Dst)
	switch {
	case dst.Own && f.DstPort >= snapshot.FirstProbePort:
		return p.toProber(f)
	case dst.SNAT && f.FragmentSize == 0: // fragments are steered whatever their ports
		return p.refuse(f, dropNoFlow)
	case p.outlivesFlow(f):
		return p.refuse(f, dropNoFlow)
	}
	return p.passOn(f)
}

func (p *Pipeline) toProber(f *transit.Frame) drop {
	if !p.out.Probe(f.IP()) {
		return dropKernelRefused
	}
	return none
}

// passOn returns a packet that is not ours to the kernel: one for this host,
// or a backend's answer to a client that addressed it directly. Going by the
// kernel lets its firewall see both halves of that conversation.
func (p *Pipeline) passOn(f *transit.Frame) drop {
	switch dst := p.snap.Addresses.Find(f.Dst); {
	case !p.isRemote(f.Src) || !f.Dst.IsUnicast():
		return dropMartian
	case dst.Local:
		return p.toKernel(f, f.Dst)
	case dst.Own:
		return dropNoFlow
	}
	w := p.wayBy(p.snap.Routes.Lookup(f.Dst.IP(), 0), f.Dst)
	if w.hop.Reach == fib.Direct {
		w.hop.Reach = fib.ViaKernel
	}
	if reason := p.passHop(f, w.mtu); reason != none {
		return reason
	}
	return p.send(f, &w)
}

// probe sends a packet that the control plane addressed to a VIP on to one
// backend, as the first packet of a flow would go, but without a flow.
func (p *Pipeline) probe(f *transit.Frame, backend uint32) {
	p.classify(f)
	if f.Listener == nil || int(backend) >= len(p.snap.Backends) || p.snap.Backends[backend].Load == nil {
		return
	}
	l, b := f.Listener, &p.snap.Backends[backend]
	if !l.Mode.Translates() {
		p.toBackend(f, l, backend)
		return
	}
	if b.Addr.Is4() != f.Is4() {
		return
	}
	var reply packet.Tuple
	replyFrom(b, &f.Tuple, &reply)
	to := reply.Reverse()
	if l.Proxy && f.Proto == packet.UDP {
		p.translateProxied(f, &to, b.Hop)
		return
	}
	p.translate(f, l, &to, b.Hop)
}
