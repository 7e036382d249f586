package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// What a flow's notes say: mostly about the cache.
const (
	cachedFromClient = 1 << iota
	cachedFromBackend
	oneHit // and the two bits above it count packets

	cached      = cachedFromClient | cachedFromBackend
	hitCount    = 7 * oneHit
	spliced     = 8 * oneHit  // the SYN proxy opened it
	replica     = 16 * oneHit // it is another node's
	foreignSNAT = 32 * oneHit // its SNAT address is another node's, so it holds no port here
)

const (
	// reviewPeriod is how far counters and timers may lag behind cached flows.
	reviewPeriod = time.Second
	reviewStep   = 64 // entries between two batches
	// A flow that has been quiet for this long gives up its entries, and much
	// sooner when others wait for room.
	cacheIdleLimit, fullCacheIdleLimit = 30 * time.Second, 2 * reviewPeriod
)

// review is a pipeline's progress through its share of the cache.
type review struct {
	first, end, at int
	began          time.Duration
}

// backendFirst is the order in which to catch up: a client's sequence numbers
// are believed if they agree with its backend's.
var backendFirst = [...]conntrack.Direction{conntrack.FromBackend, conntrack.FromClient}

func cachedBit(from conntrack.Direction) uint8 { return cachedFromClient << from }

func keyOf(flow *conntrack.Flow, from conntrack.Direction) packet.Tuple {
	if from == conntrack.FromClient {
		return flow.Key()
	}
	return flow.ReplyKey()
}

// maybeOffload counts a packet towards the eight that make a flow busy, and then
// publishes the rewrite of that packet's direction.
func (p *Pipeline) maybeOffload(flow *conntrack.Flow, from conntrack.Direction, hash uint64) {
	notes := flow.Notes()
	if *notes&hitCount != hitCount {
		*notes += oneHit
		return
	}
	if *notes&cachedBit(from) != 0 {
		return
	}
	key := keyOf(flow, from)
	if rewrite, ok := p.cacheRewrite(flow, from, hash); ok && p.cache.Publish(&key, uint8(from), &rewrite) {
		*notes |= cachedBit(from)
		p.counters.events[eventOffloaded]++
	} else {
		*notes &^= hitCount
	}
}

// cacheRewrite returns what the pipeline would do to a plain packet of a flow, if
// that is the same for all of them and the XDP program can do it.
func (p *Pipeline) cacheRewrite(flow *conntrack.Flow, from conntrack.Direction, hash uint64) (r flowcache.Rewrite, ok bool) {
	l, id, key := p.snap.Listeners[flow.Service()], flow.Backend(), keyOf(flow, from)
	switch state := flow.State(); {
	case state != conntrack.Established && state != conntrack.Confirmed || p.hasEnded(flow) || l.Gate.LimitsPackets():
		return r, false
	case key.Proto == packet.TCP && (l.ProxyProtocol && flow.Edits().ProxyHeaderPending || *flow.Notes()&spliced != 0):
		return r, false
	case key.Proto == packet.UDP && from == conntrack.FromClient && (l.ProxyProtocol || l.QUIC != nil || p.snap.Backends[id].State == snapshot.Failing):
		return r, false
	}
	var w egress
	if r.Translate = flow.Translated(); r.Translate {
		r.To = translatedTuple(flow, from)
		w = p.wayBy(p.nextHop(from, hash, id, r.To.Dst), r.To.Dst)
	} else if w, ok = p.backendEgress(l, id, hash); !ok {
		return r, false
	}
	if w.tunnel != nil {
		r.Tunnel = l.Tunnel
		r.To, r.FlowLabel = l.Tunnel.Outer(w.endpoint.Source, w.dst, l.GUEPort, entropyOf(hash))
	}
	r.Hop, r.Bucket, r.MTU = w.hop, fib.BucketOf(hash), w.mtu
	return r, w.hop.Reach == fib.Direct && w.mtu > 0 && p.cache.CanLeave(w.hop.Link, r.Bucket) && r.Supports(&key) && !p.tracer.follows(&key, &r.To)
}

// catchUp brings a cached or copied flow up to date before the pipeline looks at
// it. A packet that changes a connection's state takes it out of the cache.
func (p *Pipeline) catchUp(flow *conntrack.Flow, f *workerio.Frame) {
	if isReplica(flow) {
		p.adopt(flow)
	} else if f.Proto == packet.TCP && f.TCP().Flags()&(packet.SYN|packet.FIN|packet.RST) != 0 {
		p.withdraw(flow, cached)
	} else if flow.Expired(p.now) {
		p.collect(flow, cached)
	}
}

// hasExpired reports whether a flow has timed out, in the cache too.
func (p *Pipeline) hasExpired(flow *conntrack.Flow) bool {
	if flow.Expired(p.now) && *flow.Notes()&cached != 0 {
		p.collect(flow, cached)
	}
	return flow.Expired(p.now)
}

func (p *Pipeline) cacheEntry(flow *conntrack.Flow, from conntrack.Direction, among uint8) (flowcache.Entry, bool) {
	if *flow.Notes()&among&cachedBit(from) == 0 {
		return flowcache.Entry{}, false
	}
	key := keyOf(flow, from)
	return p.cache.Find(&key)
}

func (p *Pipeline) collect(flow *conntrack.Flow, directions uint8) {
	for _, from := range backendFirst {
		if entry, ok := p.cacheEntry(flow, from, directions); ok {
			p.applyUsage(flow, from, entry.Collect())
		}
	}
}

// withdraw takes a flow's entries for some directions out of the cache.
func (p *Pipeline) withdraw(flow *conntrack.Flow, directions uint8) {
	if *flow.Notes()&directions == 0 {
		return
	}
	for _, from := range backendFirst {
		if entry, ok := p.cacheEntry(flow, from, directions); ok {
			p.applyUsage(flow, from, entry.Withdraw())
		}
	}
	*flow.Notes() &^= directions | hitCount
}

// applyUsage tracks and counts the packets that the XDP program forwarded.
func (p *Pipeline) applyUsage(flow *conntrack.Flow, from conntrack.Direction, usage flowcache.Usage) {
	if usage.Packets == 0 {
		return
	}
	l := p.snap.Listeners[flow.Service()]
	if flow.State() == conntrack.Established {
		flow.TrackTCP(from, conntrack.Segment{Flags: packet.ACK, Seq: usage.Next, Next: usage.Next, Ack: usage.Ack})
	}
	flow.Refresh(p.now, &l.Timeouts)
	p.counters.addPackets(l.ID, flow.Backend(), from, usage.Packets, usage.Bytes)
	p.counters.events[eventOffloadedPackets] += usage.Packets
}

// beginReview starts a pass over the pipeline's share of the cache at once.
// When Review has finished it, those entries follow the present snapshot.
func (p *Pipeline) beginReview() { p.review.at, p.review.began = p.review.first, p.now }

// Review does a small step of the pass that collects the cache's counts and
// corrects its entries. It reports whether the pass is unfinished.
func (p *Pipeline) Review() (more bool) {
	r := &p.review
	if r.at == r.end {
		if p.cache == nil || p.now-r.began < reviewPeriod || p.cache.Len() == 0 {
			return false
		}
		p.beginReview()
	}
	var keys [prefetch.Batch]packet.Tuple
	var lookups [prefetch.Batch]conntrack.Lookup
	for range reviewStep / len(keys) {
		n := 0
		for r.at = p.cache.NextUsed(r.at, r.end); r.at < r.end && n < len(keys); r.at = p.cache.NextUsed(r.at+1, r.end) {
			key, tag := p.cache.KeyAt(r.at)
			keys[n], lookups[n] = key, conntrack.Lookup{Hash: p.flows.Hash(&key), From: conntrack.Direction(tag & 1)}
			n++
		}
		p.flows.PrefetchIndex(lookups[:n])
		p.flows.PrefetchFlows(lookups[:n])
		for i, l := range lookups[:n] {
			if flow, found := p.flows.Find(l.From, &keys[i], l.Hash); found {
				p.reviewEntry(&flow, l.From, l.Hash)
				flow.Unlock()
			}
		}
	}
	return r.at < r.end
}

func (p *Pipeline) reviewEntry(flow *conntrack.Flow, from conntrack.Direction, hash uint64) {
	entry, ok := p.cacheEntry(flow, from, cached)
	if !ok {
		return
	}
	usage := entry.Collect()
	if from == conntrack.FromClient && usage.Packets > 0 && flow.Protocol() == packet.TCP {
		p.collect(flow, cachedFromBackend) // see backendFirst
	}
	p.applyUsage(flow, from, usage)
	rewrite, ok := p.cacheRewrite(flow, from, hash)
	idleLimit := cacheIdleLimit
	if p.cache.Len() > p.cache.Slots()/4 {
		idleLimit = fullCacheIdleLimit
	}
	if !ok || usage.Packets == 0 && flow.IdleFor(idleLimit, p.now, &p.snap.Listeners[flow.Service()].Timeouts) {
		p.withdraw(flow, cachedBit(from))
		return
	}
	key := keyOf(flow, from)
	entry.Update(&key, &rewrite)
}
