package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/access"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
	"example.com/fwd/internal/transit"
)

// A client is judged when it has no flow, so the packets of a flow pay nothing
// for the rules. When the rules change, the workers pass over the whole table
// and end the flows that are now denied. Until all are through, every packet is
// judged. A copy of a peer's flow is judged at its first packet, before it is
// adopted. Only a listener with a Gate comes here at all.

// recheckStep is how many flows are judged between two batches.
const recheckStep = 128

var verdictDrops = [...]drop{
	access.Admitted: none, access.Blocked: dropBlocked,
	access.DeniedPrefix: dropDeniedPrefix, access.DeniedCountry: dropDeniedCountry, access.Unlisted: dropUnlisted,
	access.SourceFlows: dropSourceFlowLimit, access.ServiceFlows: dropServiceFlowLimit,
	access.SourcePackets: dropSourcePacketLimit, access.ServicePackets: dropServicePacketLimit,
}

// admit judges a client's packet that has no flow. A refusal gets no answer.
func (p *Pipeline) admit(f *transit.Frame) drop {
	gate, client := f.Listener.Gate, f.Src.IP()
	if verdict := gate.Judge(client); verdict != access.Admitted {
		return verdictDrops[verdict]
	}
	return verdictDrops[gate.TakePacket(client, false, p.now)]
}

// admitFlow counts a flow that is about to be opened.
func (p *Pipeline) admitFlow(f *transit.Frame) drop {
	return verdictDrops[f.Listener.Gate.TakeFlow(f.Src.IP(), p.now)]
}

func (reason drop) limitsFlows() bool {
	return reason == dropSourceFlowLimit || reason == dropServiceFlowLimit
}

// followGated is follow for a listener that has a gate.
func (p *Pipeline) followGated(flow *conntrack.Flow, f *transit.Frame) drop {
	if reason := p.denial(flow); reason != none {
		p.finish(flow, true) // with resets for a copy too, now that it has come here
		return reason
	}
	if gate := p.snap.Listeners[flow.Service()].Gate; f.From == conntrack.FromClient && gate.LimitsPackets() {
		if verdict := gate.TakePacket(f.Src.IP(), true, p.now); verdict != access.Admitted {
			flow.Unlock()
			return verdictDrops[verdict]
		}
	}
	return p.follow(flow, f)
}

// denial says why rules that have yet to judge a flow refuse it, if they do.
func (p *Pipeline) denial(flow *conntrack.Flow) drop {
	gate := p.snap.Listeners[flow.Service()].Gate
	if change := p.snap.Rules; gate == nil || change == nil || change.Enforced.Load() == p.recheck.workers && !isCopy(flow) {
		return none
	}
	return verdictDrops[gate.Judge(flow.Key().Src.IP())]
}

// admitError judges an ICMP error about a packet to a client. Its sender is
// some router, which no list could know of, so the rules look at the client.
func (p *Pipeline) admitError(f *transit.Frame, l *snapshot.Listener, client packet.Addr) drop {
	if verdict := l.Gate.Judge(client.IP()); verdict != access.Admitted {
		return verdictDrops[verdict]
	} else if l.Gate.Blocks(f.Src.IP()) {
		return dropBlocked
	}
	return verdictDrops[l.Gate.TakePacket(f.Src.IP(), false, p.now)]
}

// blocksFragment keeps a blocked source out of the reassembly table. A fragment
// names no service, so all else waits for the whole datagram.
func (p *Pipeline) blocksFragment(f *transit.Frame) bool {
	if p.snap.Rules == nil || !p.snap.Rules.Common.Blocks(f.Src.IP()) {
		return false
	}
	dst := p.snap.Addresses.Find(f.Dst)
	return dst.Listens() && !dst.SNAT
}

// recheck is a pipeline's pass over its flows after a change of the rules.
type recheck struct {
	workers int32
	change  *snapshot.Rules
	passed  int
	done    bool
}

// recheckFlows does a step of that pass, and reports whether there was one to do.
func (p *Pipeline) recheckFlows() bool {
	r, change := &p.recheck, p.snap.Rules
	if change == nil {
		return false
	}
	if r.change != change {
		r.change, r.passed, r.done = change, 0, false
		change.Adopted.Add(1)
	}
	// A worker with older rules could still open a flow behind the pass.
	if r.done || change.Adopted.Load() < r.workers {
		return false
	}
	p.lane.Sweep(recheckStep, p.now+beyondTimeouts, p.inspect)
	if r.passed += recheckStep; r.passed >= p.lane.Extent() {
		r.done = true
		change.Enforced.Add(1)
	}
	return true
}
