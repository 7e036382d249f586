package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// Access rules are checked when a client has no flow, so a flow's later packets pay
// nothing for them. When the rules change, the workers sweep the table and end the
// flows that are now denied (aclsweep.go). Until every worker has finished, each
// packet is checked. A replica is checked at its first packet, before it is adopted.

var verdictDrops = [...]dropReason{
	acl.Admitted: noDrop, acl.Blocked: dropBlocked,
	acl.DeniedPrefix: dropDeniedPrefix, acl.DeniedCountry: dropDeniedCountry, acl.Unlisted: dropUnlisted,
	acl.SourceFlows: dropSourceFlowLimit, acl.ServiceFlows: dropServiceFlowLimit,
	acl.SourcePackets: dropSourcePacketLimit, acl.ServicePackets: dropServicePacketLimit,
}

// screen applies the access rules and packet limits to a client's packet that has no flow.
func (t *tracker) screen(f *workerio.Frame) dropReason {
	if !t.isRemote(f.Src) {
		return dropMartian
	}
	gate := f.Listener.Gate
	if gate == nil {
		return noDrop
	}
	verdict := gate.Check(f.Src.IP())
	if verdict == acl.Admitted {
		verdict = t.tokens.TakePacket(gate, f.Src.IP(), f.Listener.Untracked && !isInitialSYN(f), t.now)
	}
	if verdict != acl.Admitted {
		t.offloader.noteRefusal(f, verdict)
		return t.deny(f, verdictDrops[verdict])
	}
	if f.Listener.Untracked {
		t.offloader.noteAdmission(f)
	}
	return noDrop
}

// checkFlowLimit takes a token for a flow that is about to be created.
func (t *tracker) checkFlowLimit(f *workerio.Frame) dropReason {
	verdict := t.tokens.TakeFlow(f.Listener.Gate, f.Src.IP(), t.now)
	t.offloader.noteRefusal(f, verdict)
	return verdictDrops[verdict]
}

func (reason dropReason) isFlowLimit() bool {
	return reason == dropSourceFlowLimit || reason == dropServiceFlowLimit
}

// forwardFilteredAndUnlock is forwardTrackedAndUnlock for a listener with rules or
// limits.
func (p *Pipeline) forwardFilteredAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	if reason := p.aclDrop(flow); reason != noDrop {
		p.killAndUnlock(flow) // a replica too, since its packets now come to this node
		return p.deny(f, reason)
	}
	if gate := p.listener(flow).Gate; f.From == conntrack.FromClient && gate.LimitsPackets() {
		if verdict := p.tokens.TakePacket(gate, f.Src.IP(), true, p.now); verdict != acl.Admitted {
			own := flow.Service() == f.Listener.ID
			flow.Unlock()
			if own {
				p.offloader.noteRefusal(f, verdict)
			}
			return verdictDrops[verdict]
		}
	}
	return p.forwardTrackedAndUnlock(flow, f)
}

// aclDrop checks a flow against access rules that it has not been checked against yet.
// It returns noDrop if they allow it, or if there is nothing new to check.
func (v *view) aclDrop(flow *conntrack.Flow) dropReason {
	gate := v.listener(flow).Gate
	if generation := v.snap.ACL; gate == nil || generation == nil || generation.Enforced.Load() == v.workers && !isReplica(flow) {
		return noDrop
	}
	return verdictDrops[gate.Check(flow.Key().Src.IP())]
}

// checkICMPACL applies the rules to an ICMP error about a packet to a client. Its
// sender is some router that no allow list could name, so the rules look at the
// client.
func (t *tracker) checkICMPACL(f *workerio.Frame, l *snapshot.Listener, client packet.Addr) dropReason {
	if verdict := l.Gate.Check(client.IP()); verdict != acl.Admitted {
		return verdictDrops[verdict]
	} else if l.Gate.Blocks(f.Src.IP()) {
		return dropBlocked
	}
	return verdictDrops[t.tokens.TakePacket(l.Gate, f.Src.IP(), false, t.now)]
}

// blocksFragment keeps a blocked source out of the reassembly table. A fragment
// names no service, so all else waits for the whole datagram.
func (v *view) blocksFragment(f *workerio.Frame) bool {
	if v.snap.ACL == nil || !v.snap.ACL.Common.Blocks(f.Src.IP()) {
		return false
	}
	dst := v.snap.Addresses.Find(f.Dst)
	return dst.Listens() && !dst.SNAT
}
