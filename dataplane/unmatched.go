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
	case dst.SNAT && f.FragmentSize == 0: // fragments are steered whatever their ports
		return p.reject(f, dropNoFlow)
	}
	if wasOpen := p.checkTombstone(f); wasOpen {
		return p.reject(f, dropNoFlow)
	}
	return p.puntToKernel(f)
}

func (s *sender) sendToProber(f *workerio.Frame) dropReason {
	if !s.out.Probe(f.IP()) {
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

// reinject is transmit for a packet that is punted to the kernel.
func (s *sender) reinject(f *workerio.Frame) dropReason {
	came := s.arrival.frame
	sender, vlan := packet.FrameSource(came.Buf[came.Start:])
	for i := range s.snap.Routes.Links {
		if link := &s.snap.Routes.Links[i]; link.Port == s.arrival.port && link.VLAN == vlan {
			f.Start = f.PrependUnsteeredEthernet(&link.MAC, &sender)
			return s.countKernel(s.out.Return(link.Index, f))
		}
	}
	return dropNoRoute
}
