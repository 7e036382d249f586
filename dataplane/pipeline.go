// Package dataplane forwards packets. A Pipeline takes a batch of frames from
// parsing to their rewritten form, and an Engine runs one Pipeline on each
// pinned worker, between AF_XDP rings.
//
// Both work from snapshots that only this module can build, so another program
// runs an engine through package control. A function, method or field whose
// type mentions one of fwd's internal packages may change in any release.
package dataplane

import (
	"time"
	"unsafe"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/reassembly"
	"example.com/fwd/internal/wire/syncookie"
	"example.com/fwd/internal/worker/natport"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// Pipeline is one worker's forwarding logic. It does no I/O of its own and
// never allocates. Pipelines share their Tables; each is for one goroutine.
type Pipeline struct {
	flows      *conntrack.Table
	lane       *conntrack.Lane
	fragments  *reassembly.Table
	cache      *flowcache.Cache // nil unless offload is on
	out        workerio.Output
	counters   *counters
	occupancy  *occupancy
	signer     *syncookie.Signer
	tombstones *tombstones
	panics     chan<- workerio.Panic

	snap *snapshot.Snapshot
	now  time.Duration

	// lastTarget is the destination of the latest plain packet of this batch.
	lastTarget struct {
		target  uint64
		from    conntrack.Direction
		tunnels bool
	}
	arrival arrival
	tracer  tracer
	lookups [4][prefetch.Batch]conntrack.Lookup

	rejectLimit, resetLimit, icmpLimit, cookieLimit tokenBucket
	evictedAt, seizeFailedAt                        time.Duration
	sweep                                           sweep
	review                                          review
	recheck                                         recheck
	scratch                                         scratch
	tokens                                          acl.Leases
	ports                                           natport.Leases
}

// arrival is the received frame that the pipeline took up last.
type arrival struct {
	frame *workerio.Frame
	port  uint8
	done  bool // nothing more is to happen to it
}

// Begin sets the snapshot and the monotonic time for the calls that follow.
func (p *Pipeline) Begin(snap *snapshot.Snapshot, now time.Duration) { p.snap, p.now = snap, now }

// Process forwards a batch of frames that arrived on one port. It takes them
// through four steps a few at a time, so that while some wait for memory,
// others are worked on.
func (p *Pipeline) Process(frames []workerio.Frame, port uint8) {
	if p.tracer.takesBatch() {
		p.tracer.process(frames, port)
		return
	}
	p.lastTarget.target, p.arrival.port = 0, port
	const few = prefetch.Batch
	mtu, groups := p.snap.Routes.PortMTU(port), (len(frames)+few-1)/few
	group := func(n int) ([]workerio.Frame, []conntrack.Lookup) {
		some := frames[n*few : min(n*few+few, len(frames))]
		return some, p.lookups[n%len(p.lookups)][:len(some)]
	}
	var misses missMask
	for n := range groups + 3 {
		if n < groups {
			some, lookups := group(n)
			p.parse(some, lookups, mtu)
			p.flows.PrefetchIndex(lookups)
		}
		if misses != 0 {
			some, _ := group(n - 2)
			p.prefetchReplies(some, misses)
		}
		if misses = 0; n >= 1 && n <= groups {
			if some, lookups := group(n - 1); p.flows.PrefetchFlows(lookups) > 0 {
				misses = p.prefetchMisses(some, lookups)
			}
		}
		if n >= 3 {
			p.forwardAll(group(n - 3))
		}
	}
}

// parse reads frames, and hashes those that are ordinary.
func (p *Pipeline) parse(frames []workerio.Frame, lookups []conntrack.Lookup, mtu int) {
	for i := range frames {
		f, lookup := &frames[i], &lookups[i]
		h := f.ParsePlain(f.Start, mtu)
		if f.Plain, f.Ordinary = h, false; h == nil {
			p.parseGeneral(f, lookup, mtu)
			continue
		}
		key := h.Tuple()
		*lookup = conntrack.Lookup{Hash: p.flows.Hash4(key), From: p.lastTarget.from}
		if key.Target() != p.lastTarget.target {
			f.TakePlain(h)
			f.Listener, lookup.From = p.listenerOf(f)
			p.lastTarget.target, p.lastTarget.from = key.Target(), lookup.From
			p.lastTarget.tunnels = f.Listener != nil && f.Listener.Mode == snapshot.Tunnel
		}
		if p.lastTarget.tunnels {
			prefetch.Line(unsafe.Pointer(h)) // the outer header begins in the line before the frame
		}
	}
}

func (p *Pipeline) parseGeneral(f *workerio.Frame, lookup *conntrack.Lookup, mtu int) {
	f.Fault = f.ParseFrame(f.Start, f.End)
	if f.Ordinary = f.Fault == packet.OK && f.Class == packet.Segment && f.Len() <= mtu; f.Ordinary {
		f.FinishChecksum()
		p.classify(f)
		*lookup = conntrack.Lookup{Hash: f.Hash, From: f.From, WideNAT: f.Listener == nil || f.Listener.Mode.Translates()}
	}
}

func (p *Pipeline) forwardAll(frames []workerio.Frame, lookups []conntrack.Lookup) {
	p.arrival.done = false
	for i := range frames {
		f, lookup := &frames[i], &lookups[i]
		p.arrival.frame = f
		if !f.Ordinary && f.Plain != nil {
			if p.fastPath(f, lookup) {
				continue
			}
			p.finishParsing(f, lookup)
		}
		if f.Ordinary {
			p.countDrop(p.forward(f))
			f.FlowHash = 0
		} else {
			p.countDrop(p.slowPath(f))
		}
	}
	p.arrival.done = true
}

// finishParsing finishes parsing a plain packet that cannot take the short cut.
func (p *Pipeline) finishParsing(f *workerio.Frame, lookup *conntrack.Lookup) {
	f.TakePlain(f.Plain)
	f.Listener, f.From = p.listenerOf(f)
	f.Ordinary, f.Hash = true, lookup.Hash
}

// listenerOf finds out whether a packet is a client's.
func (p *Pipeline) listenerOf(f *workerio.Frame) (*snapshot.Listener, conntrack.Direction) {
	if l := p.snap.Addresses.Listener(&f.Tuple); l != nil {
		return l, conntrack.FromClient
	}
	return nil, conntrack.FromBackend
}

func (p *Pipeline) classify(f *workerio.Frame) {
	f.Listener, f.From = p.listenerOf(f)
	f.Hash = p.flows.Hash(&f.Tuple)
}

// forward is a TCP or UDP packet's way: find or open its flow, track it,
// rewrite it and send it.
func (p *Pipeline) forward(f *workerio.Frame) dropReason {
	flow, found := p.flows.Find(f.From, &f.Tuple, f.Hash)
	if found && *flow.Notes()&(cached|replica) != 0 {
		p.catchUp(&flow, f)
	}
	if found && p.isStale(&flow, f) {
		ended := p.hasEnded(&flow)
		p.terminateAndUnlock(&flow)
		if found = false; ended && f.Proto == packet.TCP && !f.TCP().Opens() {
			return p.reject(f, dropFlowEnded)
		}
	}
	switch {
	case found && p.snap.Listeners[flow.Service()].Gate != nil:
		return p.forwardFilteredAndUnlock(&flow, f)
	case found:
		return p.forwardTrackedAndUnlock(&flow, f)
	case f.From == conntrack.FromClient:
		return p.forwardNew(f)
	}
	return p.handleUnmatched(f)
}

// forwardTrackedAndUnlock sends a packet the way of its flow, and unlocks the flow.
func (p *Pipeline) forwardTrackedAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	l := p.snap.Listeners[flow.Service()]
	switch {
	case carriesSYN(f) && isOtherHandshake(f, flow):
		return p.probeConnAndUnlock(flow, f)
	case *flow.Notes()&spliced != 0:
		return p.forwardSplicedAndUnlock(flow, f)
	case l.ProxyProtocol:
		return p.forwardProxiedAndUnlock(flow, f)
	}
	p.track(flow, f, l)
	if f.Plain != nil && l.FastPath && !needsMSSClamp(f, l) && p.sendPlainAndUnlock(flow, f, l) {
		return noDrop
	}
	return p.sendAndUnlock(flow, f, l)
}

// sendAndUnlock counts, rewrites and sends a packet that its flow has tracked, and
// unlocks the flow.
func (p *Pipeline) sendAndUnlock(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener) dropReason {
	id := flow.Backend()
	p.counters.addPacket(l.ID, id, f.From, f.Len())
	if !flow.Translated() {
		flow.Unlock()
		return p.sendDirect(f, l, id)
	}
	var to packet.Tuple // filled in place: a copy would wait for each narrow store
	flow.Rewrite(f.From, &to)
	flow.Unlock()
	return p.translate(f, l, &to, p.nextHop(f.From, f.Hash, id, to.Dst))
}

// translatedTuple is the tuple that a translated flow's packets leave with.
func translatedTuple(flow *conntrack.Flow, from conntrack.Direction) (to packet.Tuple) {
	flow.Rewrite(from, &to)
	return to
}
