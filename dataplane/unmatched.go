package dataplane

import (
	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// handleUnmatched handles a packet that is neither to a service nor part of a flow.
func (p *Pipeline) handleUnmatched(f *workerio.Frame) dropReason {
	dst := p.snap.Addresses.Find(f.Dst)
	switch {
	case dst.Own && f.DstPort >= snapshot.FirstProbePort:
		return p.sendToProber(f)
	case dst.SNAT && f.FragmentSize == 0, // fragments are steered whatever their ports
		p.hasTombstone(f):
		return p.reject(f, dropNoFlow)
	}
	return p.puntToKernel(f)
}

func (p *Pipeline) sendToProber(f *workerio.Frame) dropReason {
	if !p.out.Probe(f.IP()) {
		return dropKernelRefused
	}
	return noDrop
}

// puntToKernel returns a packet that is not ours to the kernel, on the link by which
// it came: one for this host, or a backend's answer to a client that addressed it
// directly. The host's firewall and routing then decide, as they would without fwd.
func (p *Pipeline) puntToKernel(f *workerio.Frame) dropReason {
	switch {
	case !p.isRemote(f.Src) || !f.Dst.IsUnicast():
		return dropMartian
	case f.Len() > rawip.MaxInjected && f.FragmentSize == 0 && f.Proto == packet.TCP:
		return p.resegment(f)
	}
	return p.send(f, &egress{mtu: rawip.MaxInjected, punt: true})
}

// reinject is transmit for a packet that is handed back.
func (p *Pipeline) reinject(f *workerio.Frame) dropReason {
	came := p.arrival.frame
	sender, vlan := packet.Origin(came.Buf[came.Start:])
	for i := range p.snap.Routes.Links {
		if link := &p.snap.Routes.Links[i]; link.Port == p.arrival.port && link.VLAN == vlan {
			f.Start = f.FrameUnsteered(&link.MAC, &sender)
			return p.countKernel(p.out.Return(link.Index, f))
		}
	}
	return dropNoRoute
}

// sendProbe sends a packet that the control plane addressed to a VIP on to one
// backend, as the first packet of a flow would go, but without a flow.
func (p *Pipeline) sendProbe(f *workerio.Frame, backend uint32) {
	p.classify(f)
	if f.Listener == nil || int(backend) >= len(p.snap.Backends) || p.snap.Backends[backend].Load == nil {
		return
	}
	l, b := f.Listener, &p.snap.Backends[backend]
	if !l.Mode.Translates() {
		p.sendDirect(f, l, backend)
		return
	}
	if b.Addr.Is4() != f.Is4() {
		return
	}
	var reply packet.Tuple
	setReplyTuple(b, &f.Tuple, &reply)
	to := reply.Reverse()
	if l.ProxyProtocol && f.Proto == packet.UDP {
		p.translateProxied(f, &to, b.Hop)
		return
	}
	p.translate(f, l, &to, b.Hop)
}
