package dataplane

import (
	"slices"
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/worker/workerio"
)

// CounterNames names all that the workers count.
func CounterNames() workerio.CounterNames {
	return workerio.CounterNames{Drops: slices.Clone(dropNames[none+1:]), Events: slices.Clone(eventNames[:])}
}

// counts implements workerio.Counters.
type counts struct{ *Tables }

// Counts reads what the tables' pipelines have counted.
func (t *Tables) Counts() workerio.Counters { return counts{t} }

func (t counts) Lasting() int {
	lasting := t.census.lasting.Load()
	for i := range t.counters.Items {
		lasting += atomic.LoadInt32(&t.counters.Items[i].drift.lasting)
	}
	return int(max(lasting, 0))
}

func (t counts) Replicas() int { return int(t.census.copies.Load()) }

func (c *traffic) addTo(t *workerio.Traffic) {
	in, out := &c.flow[conntrack.FromClient], &c.flow[conntrack.FromBackend]
	t.Flows += atomic.LoadUint64(&c.opened)
	t.PacketsIn += atomic.LoadUint64(&in.packets)
	t.BytesIn += atomic.LoadUint64(&in.bytes)
	t.PacketsOut += atomic.LoadUint64(&out.packets)
	t.BytesOut += atomic.LoadUint64(&out.bytes)
}

func (t counts) Listener(id uint16) (sum workerio.Traffic, tracked int) {
	var closed uint64
	for i := range t.counters.Items {
		closed += atomic.LoadUint64(&t.counters.Items[i].listeners[id].closed)
	}
	for i := range t.counters.Items {
		t.counters.Items[i].listeners[id].addTo(&sum)
	}
	return sum, int(sum.Flows - closed)
}

func (t counts) Backend(id uint32) (sum workerio.Traffic) {
	for i := range t.counters.Items {
		t.counters.Items[i].backends[id].addTo(&sum)
	}
	return sum
}

func (t counts) Load(id uint32) (active, tracked int32) {
	for i := range t.counters.Items {
		b := &t.counters.Items[i].backends[id]
		active, tracked = active-int32(atomic.LoadUint32(&b.active.falls)), tracked-int32(atomic.LoadUint32(&b.tracked.falls))
	}
	for i := range t.counters.Items {
		b := &t.counters.Items[i].backends[id]
		active, tracked = active+int32(atomic.LoadUint32(&b.active.rises)), tracked+int32(atomic.LoadUint32(&b.tracked.rises))
	}
	return active, tracked
}

func (t counts) Drops() map[string]uint64 {
	return t.named(dropNames[:], func(c *counters) []uint64 { return c.drops[:] })
}

func (t counts) Events() map[string]uint64 {
	return t.named(eventNames[:], func(c *counters) []uint64 { return c.events[:] })
}

func (t counts) named(names []string, of func(*counters) []uint64) map[string]uint64 {
	sums := map[string]uint64{}
	for i := range t.counters.Items {
		counts := of(&t.counters.Items[i])
		for kind, name := range names {
			if n := atomic.LoadUint64(&counts[kind]); n > 0 && name != "" {
				sums[name] += n
			}
		}
	}
	return sums
}
