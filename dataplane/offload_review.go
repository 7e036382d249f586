package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// Each worker reviews its share of the cache: in rounds, to keep the flows' sequence numbers fresh
// and to take out idle entries, and at once after a change. Whatever needs a flow's exact state
// takes its usage itself.

const (
	// A round lasts so long for each entry that it takes about 1% of a CPU, within these bounds.
	roundPerEntry      = 50 * time.Microsecond
	minRound, maxRound = time.Second, 30 * time.Second
	reviewStep         = 64 // entries between two batches
	// An idle flow loses its cache entries after this long, and much sooner if the
	// cache is filling up.
	cacheIdleLimit, fullCacheIdleLimit = 30 * time.Second, 2 * time.Second
)

// review is a worker's progress in its pass over its share of the cache's slots.
type review struct {
	first, end, at int
	began          time.Duration
	urgent         bool
	resumeAt       int // where the round goes on after an urgent pass
	// since, in an urgent pass, is a snapshot that all entries agree with, or nil.
	since *snapshot.Snapshot
}

// Review does a small step of the pass that corrects the cache's entries. It reports whether more
// is due at once.
func (p *Pipeline) Review() (more bool) { return p.offloader.stepReview() }

// beginReview starts an urgent pass. When it ends, the entries agree with the present snapshot.
func (o *offloader) beginReview(since *snapshot.Snapshot) {
	r := &o.review
	if !r.urgent {
		r.resumeAt = r.at
	} else {
		since = nil // the pass before is unfinished
	}
	r.at, r.urgent, r.since = r.first, true, since
}

// dueSlot is how far the pass should have come by now.
func (o *offloader) dueSlot() int {
	r := &o.review
	if r.urgent {
		return r.end
	}
	round := min(max(time.Duration(o.cache.Len()/int(o.workers))*roundPerEntry, minRound), maxRound)
	if r.at == r.end && o.now-r.began >= round {
		r.at, r.began = r.first, max(r.began+round, o.now-round)
	}
	// In 256ths, so that most calls have nothing to do.
	return r.first + (r.end-r.first)*int(min((o.now-r.began)*256/round, 256))/256
}

func (o *offloader) stepReview() (more bool) {
	if o.cache == nil {
		return false
	}
	o.cache.Tick(o.now)
	r, due := &o.review, o.dueSlot()
	var space [reviewStep]int
	slots := space[:0]
	for r.at < due && len(slots) < reviewStep {
		r.at = o.cache.NextUsed(r.at, due)
		if r.at < due {
			o.cache.Prefetch(r.at)
			slots, r.at = append(slots, r.at), r.at+1
		}
	}
	affected := slots[:0]
	for _, slot := range slots {
		if r.since == nil || !o.isUnaffected(slot) {
			affected = append(affected, slot)
		}
	}
	for at := 0; at < len(affected); at += prefetch.Batch {
		o.reviewSlots(affected[at:min(at+prefetch.Batch, len(affected))])
	}
	more = r.at < due
	if r.urgent && !more {
		r.at, r.urgent, r.since = r.resumeAt, false, nil
	}
	return more
}

// isUnaffected reports whether nothing that a slot's entry depends on has changed.
func (o *offloader) isUnaffected(slot int) bool {
	old, now := o.review.since, o.snap
	l, b := o.cache.IDsAt(slot)
	if int(l) >= len(old.Listeners) || int(b) >= len(old.Backends) || old.Listeners[l] == nil || now.Listeners[l] == nil {
		return false
	}
	was, is := old.Listeners[l], now.Listeners[l]
	return was.Ended == is.Ended && was.Gate == is.Gate && was.QUIC == is.QUIC && was.Timeouts == is.Timeouts &&
		old.Routes == now.Routes && old.Backends[b].State == now.Backends[b].State && old.Backends[b].Endpoint == now.Backends[b].Endpoint
}

func (o *offloader) reviewSlots(slots []int) {
	var keys [prefetch.Batch]packet.Tuple
	var space [prefetch.Batch]conntrack.Lookup
	lookups := space[:len(slots)]
	for i, slot := range slots {
		key, tag := o.cache.KeyAt(slot)
		keys[i], lookups[i] = key, conntrack.Lookup{Hash: o.flows.Hash(&key), From: conntrack.Direction(tag & 1)}
	}
	o.flows.PrefetchIndex(lookups)
	o.flows.PrefetchFlows(lookups)
	for i, l := range lookups {
		if flow, found := o.flows.Find(l.From, &keys[i], l.Hash); found {
			o.reviewEntry(&flow, l.From, l.Hash)
			flow.Unlock()
		}
	}
}

func (o *offloader) reviewEntry(flow *conntrack.Flow, from conntrack.Direction, hash uint64) {
	entry, ok := o.cacheEntry(flow, from, cached)
	if !ok {
		return
	}
	usage := entry.TakeUsage()
	if from == conntrack.FromClient && usage.Before != 0 && flow.Protocol() == packet.TCP {
		o.takeUsage(flow, cachedFromBackend) // see backendFirst
	}
	o.applyUsage(flow, from, usage)
	rewrite, ok := o.cacheRewrite(flow, from, hash)
	idleLimit := cacheIdleLimit
	if o.cache.Len() > o.cache.Slots()/4 {
		idleLimit = fullCacheIdleLimit
	}
	if !ok || usage.Before == 0 && o.isIdle(flow, idleLimit) {
		o.uncache(flow, cachedBit(from))
		return
	}
	key := keyOf(flow, from)
	entry.Update(&key, &rewrite)
}
