package dataplane

import (
	"net/netip"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// offloader copies the rewrites of busy flows into the XDP flow cache, and keeps
// those entries right. It also brings the flows up to date with the packets that they missed.
type offloader struct {
	*view
	cache        *flowcache.Cache // nil unless offload is on
	tracer       *tracer
	review       review
	waiting      []waitingFlow // without room unless a worker has rings
	waitingSince time.Duration
	rulings      tokenBucket

	// The latest source that was over its rate, since when, and how often.
	refused   netip.Addr
	refusedAt time.Duration
	refusals  int
}

// backendFirst is the order in which cached usage is applied. A client's sequence
// numbers are accepted only if they agree with its backend's, so those must be
// current.
var backendFirst = [...]conntrack.Direction{conntrack.FromBackend, conntrack.FromClient}

// maybeOffload counts a flow's packets. From the eighth on, it adds the packet's
// direction to the cache.
func (o *offloader) maybeOffload(flow *conntrack.Flow, from conntrack.Direction, hash uint64) {
	notes := flow.Notes()
	if *notes&hitCount != hitCount {
		*notes += oneHit
		return
	}
	if *notes&cachedBit(from) != 0 || !o.cache.Enabled() {
		return
	}
	if len(o.waiting) == cap(o.waiting) {
		o.insert(flow, from, hash)
		return
	}
	if len(o.waiting) == 0 {
		o.waitingSince = o.now
	}
	o.waiting = append(o.waiting, waitingFlow{keyOf(flow, from), from, hash})
	*notes &^= hitCount
}

func (o *offloader) insert(flow *conntrack.Flow, from conntrack.Direction, hash uint64) {
	key := keyOf(flow, from)
	rewrite, ok := o.cacheRewrite(flow, from, hash)
	if ok {
		ok = o.cache.Insert(&key, uint8(from), &rewrite)
	}
	if ok {
		*flow.Notes() |= cachedBit(from)
		o.counters.events[eventOffloaded]++
	} else {
		*flow.Notes() &^= hitCount // try again after eight more
	}
}

// A flow waits for its worker's rings to run empty before it enters the cache, or its next packets
// would overtake those that the worker still has. Only so many wait, and only so long.
const maxWaiting, maxWait = 64, 2 * time.Millisecond

type waitingFlow struct {
	key  packet.Tuple
	from conntrack.Direction
	hash uint64
}

// insertWaiting is called after each visit to the rings.
func (o *offloader) insertWaiting(ringsWereEmpty bool) {
	if !ringsWereEmpty && o.now-o.waitingSince < maxWait {
		return
	}
	waiting := o.waiting
	o.waiting = waiting[:0]
	for i := range waiting {
		w := &waiting[i]
		if flow, found := o.flows.Find(w.from, &w.key, w.hash); found {
			if !hasFlag(&flow, cachedBit(w.from)|replica) {
				o.insert(&flow, w.from, w.hash)
			}
			flow.Unlock()
		}
	}
}

// cacheRewrite returns the cache entry for one direction of a flow. It returns false
// if the flow needs a worker, or the XDP program cannot send it where it must go.
func (o *offloader) cacheRewrite(flow *conntrack.Flow, from conntrack.Direction, hash uint64) (r flowcache.Rewrite, ok bool) {
	if !o.canShortcut(flow, from) {
		return r, false
	}
	l, id, key := o.listener(flow), flow.Backend(), keyOf(flow, from)
	var w egress
	if flow.Translated() {
		r.Translate, r.To = true, translatedTuple(flow, from)
		w, ok = egressVia(o.nextHop(from, hash, id, r.To.Dst), r.To.Dst), true
	} else {
		w, ok = o.backendEgress(l, id, hash)
	}
	if !ok {
		return r, false
	}
	if w.tunnel != nil {
		r.Tunnel = l.Tunnel
		r.To, r.FlowLabel = l.Tunnel.Outer(w.endpoint.Source, w.dst, l.GUEPort, entropyOf(hash))
	}
	r.Listener, r.Backend, r.Hop, r.Bucket, r.MTU = l.ID, id, w.hop, fib.BucketOf(hash), w.mtu
	return r, w.hop.Reach == fib.Direct && w.mtu > 0 && o.cache.CanSend(w.hop.Link, r.Bucket) && r.Supports(&key) && !o.tracer.wantsFlow(&key, &r.To)
}

// catchUp brings a cached flow up to date before a worker handles one of its packets.
// A packet that changes the connection's state takes the flow out of the cache.
func (o *offloader) catchUp(flow *conntrack.Flow, f *workerio.Frame) {
	if f.Proto == packet.TCP && f.TCP().Flags()&stateChanging != 0 {
		o.uncache(flow, cached)
	} else if flow.Expired(o.now) {
		o.takeUsage(flow, cached)
	}
}

// hasExpired reports whether a flow has timed out, counting the packets that the cache
// forwarded.
func (o *offloader) hasExpired(flow *conntrack.Flow) bool {
	if flow.Expired(o.now) && hasFlag(flow, cached) {
		o.takeUsage(flow, cached)
	}
	return flow.Expired(o.now)
}

func (o *offloader) cacheEntry(flow *conntrack.Flow, from conntrack.Direction, among uint8) (flowcache.Entry, bool) {
	if *flow.Notes()&among&cachedBit(from) == 0 {
		return flowcache.Entry{}, false
	}
	key := keyOf(flow, from)
	return o.cache.Find(&key)
}

func (o *offloader) takeUsage(flow *conntrack.Flow, directions uint8) {
	for _, from := range backendFirst {
		if entry, ok := o.cacheEntry(flow, from, directions); ok {
			o.applyUsage(flow, from, entry.TakeUsage())
		}
	}
}

// uncache takes a flow's entries for some directions out of the cache.
func (o *offloader) uncache(flow *conntrack.Flow, directions uint8) {
	if *flow.Notes()&directions == 0 {
		return
	}
	for _, from := range backendFirst {
		if entry, ok := o.cacheEntry(flow, from, directions); ok {
			o.applyUsage(flow, from, entry.Delete())
		}
	}
	*flow.Notes() &^= directions | hitCount
}

// applyUsage tracks the latest packet that the XDP program forwarded.
func (o *offloader) applyUsage(flow *conntrack.Flow, from conntrack.Direction, usage flowcache.Usage) {
	if usage.Before == 0 {
		return
	}
	l := o.listener(flow)
	if flow.State() == conntrack.Established {
		flow.TrackTCP(from, conntrack.Segment{Flags: packet.ACK, Seq: usage.SeqEnd, Next: usage.SeqEnd, Ack: usage.Ack})
	}
	if at := min(usage.Before, o.now); o.isIdle(flow, o.now-at) {
		flow.Refresh(at, &l.Timeouts)
	}
}
