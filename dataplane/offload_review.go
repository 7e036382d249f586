package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
)

const (
	// reviewPeriod is how far counters and timers may lag behind cached flows.
	reviewPeriod = time.Second
	reviewStep   = 64 // entries between two batches
	// An idle flow loses its cache entries after this long, and much sooner if the
	// cache is filling up.
	cacheIdleLimit, fullCacheIdleLimit = 30 * time.Second, 2 * reviewPeriod
)

// review is a worker's progress in its pass over its share of the cache's slots.
type review struct {
	first, end, at int
	began          time.Duration
}

// Review does a small step of the pass that collects the cache's counts and
// corrects its entries. It reports whether the pass is unfinished.
func (p *Pipeline) Review() (more bool) { return p.offloader.stepReview() }

// beginReview starts a pass over the worker's share of the cache at once. When the
// pass ends, those entries agree with the present snapshot.
func (o *offloader) beginReview() { o.review.at, o.review.began = o.review.first, o.now }

func (o *offloader) stepReview() (more bool) {
	r := &o.review
	if r.at == r.end {
		if o.cache == nil || o.now-r.began < reviewPeriod || o.cache.Len() == 0 {
			return false
		}
		o.beginReview()
	}
	var keys [prefetch.Batch]packet.Tuple
	var lookups [prefetch.Batch]conntrack.Lookup
	for range reviewStep / len(keys) {
		n := 0
		for r.at = o.cache.NextUsed(r.at, r.end); r.at < r.end && n < len(keys); r.at = o.cache.NextUsed(r.at+1, r.end) {
			key, tag := o.cache.KeyAt(r.at)
			keys[n], lookups[n] = key, conntrack.Lookup{Hash: o.flows.Hash(&key), From: conntrack.Direction(tag & 1)}
			n++
		}
		o.flows.PrefetchIndex(lookups[:n])
		o.flows.PrefetchFlows(lookups[:n])
		for i, l := range lookups[:n] {
			if flow, found := o.flows.Find(l.From, &keys[i], l.Hash); found {
				o.reviewEntry(&flow, l.From, l.Hash)
				flow.Unlock()
			}
		}
	}
	return r.at < r.end
}

func (o *offloader) reviewEntry(flow *conntrack.Flow, from conntrack.Direction, hash uint64) {
	entry, ok := o.cacheEntry(flow, from, cached)
	if !ok {
		return
	}
	usage := entry.TakeUsage()
	if from == conntrack.FromClient && usage.Packets > 0 && flow.Protocol() == packet.TCP {
		o.takeUsage(flow, cachedFromBackend) // see backendFirst
	}
	o.applyUsage(flow, from, usage)
	rewrite, ok := o.cacheRewrite(flow, from, hash)
	idleLimit := cacheIdleLimit
	if o.cache.Len() > o.cache.Slots()/4 {
		idleLimit = fullCacheIdleLimit
	}
	if !ok || usage.Packets == 0 && o.isIdle(flow, idleLimit) {
		o.uncache(flow, cachedBit(from))
		return
	}
	key := keyOf(flow, from)
	entry.Update(&key, &rewrite)
}
