// Package dataplane forwards packets. A Pipeline takes a batch of frames from
// parsing to their rewritten form, and an Engine runs one Pipeline on each
// pinned worker, between AF_XDP rings.
//
// Start reading at forward in pipeline.go, which is a packet's whole path.
// batch.go feeds it, and fastpath.go is a shortcut for the most common packet.
//
// A conntrack.Flow is always locked. A function that is given one leaves it
// locked, unless its name ends in AndUnlock: then it unlocks or removes the flow
// on every path, before it sends anything.
//
// Pipelines and engines work from snapshots that only this module can build, so
// another program runs an engine through package control. A function, method or
// field whose type mentions one of fwd's internal packages may change in any release.
package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/reassembly"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// Pipeline is one worker's forwarding logic. It does no I/O of its own and
// never allocates. Pipelines share their Tables; each is for one goroutine.
//
// It is built in layers, each of which embeds the one below and cannot call the
// one above: a view reads the snapshot, a sender emits packets, a tracker creates
// and removes flows, and the Pipeline decides what each packet needs. Embedding by
// value keeps all that a packet uses behind one pointer.
type Pipeline struct {
	tracker

	// These parts have their own state, and use the tracker.
	synProxy   synProxy
	sweeper    sweeper
	saver      saver
	replicator replicator

	fragments *reassembly.Table
	panics    chan<- workerio.Panic

	// lastDst remembers the destination of this batch's latest plain packet,
	// to save the next one a listener lookup.
	lastDst struct {
		untracked *snapshot.Listener // nil unless its listener is
		target    uint64
		addr      packet.Addr // only for IPv6, whose address does not fit in target
		from      conntrack.Direction
		wideNAT   bool
		tunnels   bool
	}
	lookups [4][prefetch.Batch]conntrack.Lookup // for the four groups that Process has in flight

	// Scratch space, so that no packet allocates.
	whole        workerio.Frame // a reassembled datagram, or a segment of a coalesced frame
	reply        packet.Tuple
	quote, inner packet.Packet // what an ICMP error quotes, and the tunnelled packet in that
}

// Begin sets the snapshot and the monotonic time for the calls that follow.
func (p *Pipeline) Begin(snap *snapshot.Snapshot, now time.Duration) { p.snap, p.now = snap, now }

// forward handles a TCP or UDP packet: it finds or creates the flow, tracks the
// packet, rewrites it and sends it.
func (p *Pipeline) forward(f *workerio.Frame) dropReason {
	if f.Listener != nil && f.Listener.Untracked {
		if reason, handled := p.forwardSettled(f); handled {
			return reason
		}
	}
	if flow, found := p.flows.Find(f.From, &f.Tuple, f.Hash); found {
		if isReplica(&flow) {
			p.replicator.adopt(&flow)
		} else if hasFlag(&flow, cached) {
			p.offloader.catchUp(&flow, f)
		}
		if !p.isStale(&flow, f) && !p.missedSYN(&flow, f) {
			if p.listener(&flow).Gate != nil {
				return p.forwardFilteredAndUnlock(&flow, f)
			}
			return p.forwardTrackedAndUnlock(&flow, f)
		}
		ended := p.hasEnded(&flow)
		p.terminateAndUnlock(&flow)
		if ended && f.Proto == packet.TCP && !f.TCP().IsInitialSYN() {
			return p.reject(f, dropFlowEnded)
		}
	}
	if f.From == conntrack.FromClient {
		return p.forwardNew(f)
	}
	return p.handleUnmatched(f)
}

// forwardTrackedAndUnlock forwards a packet that has a flow.
func (p *Pipeline) forwardTrackedAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	l := p.listener(flow)
	switch {
	case carriesSYN(f) && isOtherHandshake(f, flow):
		return p.probeConnAndUnlock(flow, f)
	case hasFlag(flow, spliced):
		return p.forwardSplicedAndUnlock(flow, f)
	case l.ProxyProtocol:
		return p.forwardProxiedAndUnlock(flow, f)
	}
	p.track(flow, f, l)
	if f.Plain != nil && !needsMSSClamp(f, l) {
		return p.sendPlainAndUnlock(flow, f, l, p.backend(flow))
	}
	return p.sendAndUnlock(flow, f, l)
}

// forwardNew handles a client's packet that has no flow.
func (p *Pipeline) forwardNew(f *workerio.Frame) dropReason {
	if reason := p.screen(f); reason != noDrop {
		return reason
	}
	if old := p.predecessorFor(f); old != nil {
		f.Listener = old
		if verdict := f.Listener.Gate.Check(f.Src.IP()); verdict != acl.Admitted {
			return verdictDrops[verdict]
		}
	}
	l := f.Listener
	midstream, moved := f.Proto == packet.TCP && !f.TCP().IsInitialSYN(), p.hasEarlierOwner(f, l)
	switch {
	case l.Untracked && !moved:
		return p.forwardStateless(f)
	case midstream && l.Mode.IsNAT():
		return p.synProxy.acceptCookie(f)
	case midstream && (f.TCP().Flags()&(packet.RST|packet.SYN) != 0 || f.TCP().Flags()&packet.FIN != 0 && !moved):
		return p.forwardStateless(f) // a flow would see no further packet
	case l.SYNProxy != snapshot.Never && p.synProxy.isActive(l):
		return p.synProxy.sendCookie(f)
	}
	switch flow, outcome, reason := p.createFlow(f, midstream, moved); {
	case outcome == conntrack.Inserted:
		if moved && !isInitialSYN(f) {
			p.secureOldConnection(&flow, f)
		}
		return p.forwardTrackedAndUnlock(&flow, f)
	case outcome == conntrack.Exists: // another worker was quicker
		return p.forward(f)
	case reason == dropNoBackend || reason == dropBackendsFull:
		return p.reject(f, p.countTurnedAway(f, reason))
	case l.Mode.IsNAT() || reason.isFlowLimit() && !midstream || p.needsFlow(f):
		return p.countTurnedAway(f, reason)
	}
	p.counters.events[eventStateless]++
	if moved && !isInitialSYN(f) {
		l.History.Rely()
	}
	return p.forwardStateless(f)
}

// forwardStateless sends a packet where its hash leads, without creating a flow.
func (p *Pipeline) forwardStateless(f *workerio.Frame) dropReason {
	id, ok := p.quicBackend(f)
	if !ok {
		id, ok = untrackedBackend(f.Listener, p.pickRequestOf(f))
	}
	if !ok {
		return p.reject(f, p.countTurnedAway(f, dropNoBackend))
	}
	return p.sendUntracked(f, id)
}
