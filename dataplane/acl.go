package dataplane

import (
	"time"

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
	if f.Proto == packet.TCP && f.Listener.Mode.IsNAT() && !isInitialSYN(f) {
		return noDrop // it will not be forwarded, so a flood of such must not use up the bandwidth
	}
	return t.police(f, gate, nil)
}

// stallTime is a little less than TCP's shortest retransmission timeout.
const stallTime = 150 * time.Millisecond

// police applies a service's bandwidth limit. flow may be nil.
//
// It spares a SYN or a reset without data, so that a saturated service still takes connections and
// its backends do not look silent. Acknowledgements and flows that have stalled come first, or
// busy flows would starve them through ever longer timeouts.
func (t *tracker) police(f *workerio.Frame, gate *acl.Gate, flow *conntrack.Flow) dropReason {
	if !gate.LimitsBandwidth() {
		return noDrop
	}
	bare := f.Proto == packet.TCP && len(f.Payload()) == 0
	if bare && f.TCP().Flags()&(packet.SYN|packet.RST) != 0 {
		return noDrop
	}
	urgent := flow != nil && (bare || flow.IdleFor(stallTime, t.now, &t.listener(flow).Timeouts))
	if ok := t.tokens.TakeBytes(gate, f.Len(), urgent, t.now); !ok {
		return dropBandwidthLimit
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
	gate := p.listener(flow).Gate
	if f.From == conntrack.FromClient && gate.LimitsPackets() {
		if verdict := p.tokens.TakePacket(gate, f.Src.IP(), true, p.now); verdict != acl.Admitted {
			own := flow.Service() == f.Listener.ID
			flow.Unlock()
			if own {
				p.offloader.noteRefusal(f, verdict)
			}
			return verdictDrops[verdict]
		}
	}
	if reason := p.police(f, gate, flow); reason != noDrop {
		flow.Unlock()
		return reason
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
