package dataplane

import (
	"unsafe"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// Process forwards a batch of frames that arrived on one port. Groups of eight go
// through four steps: parse, prefetch the flows, prefetch what new flows need, and
// forward. The steps of different groups overlap, so that the CPU works on one group
// while another waits for memory.
func (p *Pipeline) Process(frames []workerio.Frame, port uint8) {
	if p.tracer.takesBatch() {
		p.tracer.process(frames, port)
		return
	}
	p.lastDst.target, p.arrival.port = 0, port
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
		misses = 0
		if n >= 1 && n <= groups {
			if some, lookups := group(n - 1); p.flows.PrefetchFlows(lookups) > 0 {
				misses = p.prefetchMisses(some, lookups)
			}
		}
		if n >= 3 {
			p.forwardAll(group(n - 3))
		}
	}
}

// parse reads the headers of a group of frames, and hashes the TCP and UDP packets.
func (p *Pipeline) parse(frames []workerio.Frame, lookups []conntrack.Lookup, mtu int) {
	lookups = lookups[:len(frames)]
	for i := range frames {
		f, lookup := &frames[i], &lookups[i]
		h := f.ParsePlain(f.Start, mtu)
		f.Plain, f.Parsed = h, false
		if h == nil {
			p.parseGeneral(f, lookup, mtu)
			continue
		}
		var hash, target uint64
		if h.Is4() {
			hash, target = p.flows.Hash4(h.Tuple4()), h.Tuple4().DestinationKey()
		} else {
			const ipv6 = 1 << 8 // a bit that no DestinationKey has
			hash, target = p.flows.Hash6(h.Src6(), h.Dst6(), h.Ports6(), h.Proto6()), uint64(h.Ports6()<<16|uint32(h.Proto6()))|ipv6
			if h.Dst6() != p.lastDst.addr {
				p.lastDst.target, p.lastDst.addr = 0, h.Dst6()
			}
		}
		if target != p.lastDst.target {
			f.FinishPlain(h)
			l, from := p.listenerOf(f)
			p.lastDst.target, p.lastDst.from, p.lastDst.tunnels = target, from, l != nil && l.Mode == snapshot.Tunnel
			p.lastDst.untracked = nil
			if l != nil && l.Untracked {
				p.lastDst.untracked = l
			}
			p.lastDst.wideNAT = !h.Is4() && (l == nil || l.Mode.IsNAT())
		}
		*lookup = conntrack.Lookup{Hash: hash, From: p.lastDst.from, WideNAT: p.lastDst.wideNAT}
		if l := p.lastDst.untracked; l != nil {
			f.FinishPlain(h)
			f.Listener, f.From, f.Parsed, f.Hash = l, conntrack.FromClient, true, hash
			*lookup = conntrack.Lookup{From: conntrack.FromBackend} // few have a flow, so prefetch nothing new
		}
		if p.lastDst.tunnels {
			prefetch.Line(unsafe.Pointer(h)) // the outer header begins in the line before the frame
		}
	}
}

// parseGeneral parses a frame that is not plain: IP options or extensions, a fragment or ICMP.
func (p *Pipeline) parseGeneral(f *workerio.Frame, lookup *conntrack.Lookup, mtu int) {
	f.Fault = f.ParseFrame(f.Start, f.End)
	f.Parsed = f.Fault == packet.OK && f.Class == packet.Segment && f.Len() <= mtu
	if f.Parsed {
		f.FinishChecksum()
		p.classify(f)
		*lookup = conntrack.Lookup{Hash: f.Hash, From: f.From, WideNAT: f.Listener == nil || f.Listener.Mode.IsNAT()}
	}
}

func (p *Pipeline) forwardAll(frames []workerio.Frame, lookups []conntrack.Lookup) {
	p.arrival.done, lookups = false, lookups[:len(frames)]
	for i := range frames {
		f, lookup := &frames[i], &lookups[i]
		p.arrival.frame = f
		if !f.Parsed && f.Plain != nil {
			if p.fastPath(f, lookup) {
				continue
			}
			p.finishParsing(f, lookup)
		}
		if f.Parsed {
			p.countDrop(p.forward(f))
		} else {
			p.countDrop(p.slowPath(f))
		}
		f.FlowHash = 0
	}
	p.arrival.done = true
}

// finishParsing completes a plain packet's fields, which the fast path does without.
func (p *Pipeline) finishParsing(f *workerio.Frame, lookup *conntrack.Lookup) {
	f.FinishPlain(f.Plain)
	f.Listener, f.From = p.listenerOf(f)
	f.Parsed, f.Hash = true, lookup.Hash
}

// listenerOf finds a packet's listener. A packet without one can only be a backend's.
func (v *view) listenerOf(f *workerio.Frame) (*snapshot.Listener, conntrack.Direction) {
	if l := v.snap.Addresses.Listener(&f.Tuple); l != nil {
		return l, conntrack.FromClient
	}
	return nil, conntrack.FromBackend
}

func (v *view) classify(f *workerio.Frame) {
	f.Listener, f.From = v.listenerOf(f)
	f.Hash, f.FlowHash = v.flows.Hash(&f.Tuple), 0
}
