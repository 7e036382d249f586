package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// A client is judged when it has no flow, so the packets of a flow pay nothing
// for the rules. When the rules change, the workers pass over the whole table
// and end the flows that are now denied. Until all are through, every packet is
// judged. A copy of a peer's flow is judged at its first packet, before it is
// adopted. Only a listener with a Gate comes here at all.

var verdictDrops = [...]dropReason{
	acl.Admitted: noDrop, acl.Blocked: dropBlocked,
	acl.DeniedPrefix: dropDeniedPrefix, acl.DeniedCountry: dropDeniedCountry, acl.Unlisted: dropUnlisted,
	acl.SourceFlows: dropSourceFlowLimit, acl.ServiceFlows: dropServiceFlowLimit,
	acl.SourcePackets: dropSourcePacketLimit, acl.ServicePackets: dropServicePacketLimit,
}

// checkACL judges a client's packet that has no flow. A refusal gets no answer.
func (p *Pipeline) checkACL(f *workerio.Frame) dropReason {
	gate, client := f.Listener.Gate, f.Src.IP()
	if verdict := gate.Check(client); verdict != acl.Admitted {
		return verdictDrops[verdict]
	}
	return verdictDrops[p.tokens.TakePacket(gate, client, false, p.now)]
}

// checkFlowLimit counts a flow that is about to be opened.
func (p *Pipeline) checkFlowLimit(f *workerio.Frame) dropReason {
	return verdictDrops[p.tokens.TakeFlow(f.Listener.Gate, f.Src.IP(), p.now)]
}

func (reason dropReason) isFlowLimit() bool {
	return reason == dropSourceFlowLimit || reason == dropServiceFlowLimit
}

// forwardFilteredAndUnlock is follow for a listener that has a gate.
func (p *Pipeline) forwardFilteredAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	if reason := p.aclDrop(flow); reason != noDrop {
		p.finish(flow, true) // with resets for a copy too, now that it has come here
		return p.deny(f, reason)
	}
	if gate := p.snap.Listeners[flow.Service()].Gate; f.From == conntrack.FromClient && gate.LimitsPackets() {
		if verdict := p.tokens.TakePacket(gate, f.Src.IP(), true, p.now); verdict != acl.Admitted {
			flow.Unlock()
			return verdictDrops[verdict]
		}
	}
	return p.forwardTrackedAndUnlock(flow, f)
}

// aclDrop says why rules that have yet to judge a flow refuse it, if they do.
func (p *Pipeline) aclDrop(flow *conntrack.Flow) dropReason {
	gate := p.snap.Listeners[flow.Service()].Gate
	if change := p.snap.ACL; gate == nil || change == nil || change.Enforced.Load() == p.recheck.workers && !isReplica(flow) {
		return noDrop
	}
	return verdictDrops[gate.Check(flow.Key().Src.IP())]
}

// checkICMPACL judges an ICMP error about a packet to a client. Its sender is
// some router, which no list could know of, so the rules look at the client.
func (p *Pipeline) checkICMPACL(f *workerio.Frame, l *snapshot.Listener, client packet.Addr) dropReason {
	if verdict := l.Gate.Check(client.IP()); verdict != acl.Admitted {
		return verdictDrops[verdict]
	} else if l.Gate.Blocks(f.Src.IP()) {
		return dropBlocked
	}
	return verdictDrops[p.tokens.TakePacket(l.Gate, f.Src.IP(), false, p.now)]
}

// blocksFragment keeps a blocked source out of the reassembly table. A fragment
// names no service, so all else waits for the whole datagram.
func (p *Pipeline) blocksFragment(f *workerio.Frame) bool {
	if p.snap.ACL == nil || !p.snap.ACL.Common.Blocks(f.Src.IP()) {
		return false
	}
	dst := p.snap.Addresses.Find(f.Dst)
	return dst.Listens() && !dst.SNAT
}
