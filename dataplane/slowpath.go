package dataplane

import (
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/reassembly"
	"example.com/fwd/internal/worker/workerio"
)

// resegmentSize fits every IPv6 path, tunnel included. The size that the
// sender meant its segments to have cannot be seen from here.
const resegmentSize = 1200

var faultDrops = [...]dropReason{
	packet.NotIP: dropMalformed, packet.Malformed: dropMalformed,
	packet.BadChecksum: dropBadChecksum, packet.SourceRouted: dropSourceRouted,
}

// slowPath handles every frame that is not a whole TCP or UDP packet within the MTU.
func (p *Pipeline) slowPath(f *workerio.Frame) dropReason {
	switch {
	case f.Fault != packet.OK:
		return faultDrops[f.Fault]
	case f.Class == packet.Fragment:
		return p.reassemble(f)
	case f.Class == packet.Segment && f.Proto == packet.TCP:
		return p.resegment(f)
	case f.Class == packet.Segment:
		f.FinishChecksum()
	}
	return p.forwardWhole(f)
}

// forwardWhole forwards a parsed packet that is no fragment, outside any batch.
func (p *Pipeline) forwardWhole(f *workerio.Frame) dropReason {
	switch f.Class {
	case packet.Segment:
		p.classify(f)
		return p.forward(f)
	case packet.ICMP:
		return p.forwardICMP(f)
	}
	return p.puntToKernel(f)
}

// reassemble holds a fragment, and forwards its datagram once that is whole.
func (p *Pipeline) reassemble(f *workerio.Frame) dropReason {
	if !p.isRemote(f.Src) {
		return dropMartian
	}
	if p.blocksFragment(f) {
		return dropBlocked
	}
	whole := &p.whole
	result := p.fragments.Add(&f.Packet, &whole.Packet, p.now)
	p.counters.drops[dropFragmentIncomplete] += uint64(result.Evicted)
	var reason dropReason
	switch result.Outcome {
	case reassembly.Complete:
		p.counters.events[eventReassembled]++
		whole.FragmentSize, whole.FragmentID = result.Largest, f.FragmentInfo().ID
		reason = p.forwardWhole(whole)
	case reassembly.Duplicate:
		reason = dropFragmentDuplicate
	case reassembly.Overlap:
		reason = dropFragmentOverlap
	case reassembly.Invalid:
		reason = dropMalformed
	}
	p.counters.drops[reason] += uint64(result.Fragments - 1) // the datagram's other fragments count likewise
	return reason
}

// resegment cuts up a TCP packet that is longer than its link allows. Generic
// XDP on a virtual device meets these, as the sender's segmentation offload
// left them.
func (p *Pipeline) resegment(f *workerio.Frame) dropReason {
	header, payload := f.TCP(), f.Payload()
	room := resegmentSize - f.HeaderLen()
	if room <= 0 || header.Flags()&(packet.SYN|packet.RST) != 0 {
		return dropTooBig
	}
	piece, reason := &p.whole, noDrop
	piece.FragmentSize, piece.FragmentID = 0, 0
	for offset := 0; offset < len(payload) && reason == noDrop; offset += room {
		flags, end := header.Flags(), min(offset+room, len(payload))
		if offset > 0 {
			flags &^= packet.CWR
		}
		if end < len(payload) {
			flags &^= packet.FIN | packet.PSH
		}
		piece.BuildFromTemplate(&f.Packet, flags, header.Seq()+uint32(offset), payload[offset:end])
		reason = p.forwardWhole(piece)
	}
	return reason
}
