package dataplane

import (
	"slices"
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// CounterNames names all that the workers count.
func CounterNames() workerio.CounterNames {
	return workerio.CounterNames{Drops: slices.Clone(dropNames[noDrop+1:]), Events: slices.Clone(eventNames[:])}
}

// stats implements workerio.Counters.
type stats struct{ *Tables }

// Counts reads what the tables' pipelines have counted.
func (t *Tables) Counts() workerio.Counters { return stats{t} }

func (t stats) Lasting() int {
	lasting := t.occupancy.lasting.Load()
	for i := range t.counters.Items {
		lasting += atomic.LoadInt32(&t.counters.Items[i].delta.lasting)
	}
	return int(max(lasting, 0))
}

func (t stats) Replicas() int { return int(t.occupancy.replicas.Load()) }

func (c *traffic) addTo(t *workerio.Traffic) {
	in, out := &c.flow[conntrack.FromClient], &c.flow[conntrack.FromBackend]
	t.Flows += atomic.LoadUint64(&c.opened)
	t.PacketsIn += atomic.LoadUint64(&in.packets)
	t.BytesIn += atomic.LoadUint64(&in.bytes)
	t.PacketsOut += atomic.LoadUint64(&out.packets)
	t.BytesOut += atomic.LoadUint64(&out.bytes)
}

func offloaded(t flowcache.Traffic) workerio.Traffic {
	in, out := t.From[conntrack.FromClient], t.From[conntrack.FromBackend]
	return workerio.Traffic{
		PacketsIn: in.Packets, BytesIn: in.Bytes, PacketsOut: out.Packets, BytesOut: out.Bytes,
		Attempts: [workerio.Outcomes]uint64{workerio.SYN: t.UntrackedSYNs},
	}
}

func (t stats) Listener(id uint16) (sum workerio.Traffic, tracked int) {
	sum = offloaded(t.Cache.ListenerTraffic(id))
	var closed uint64
	for i := range t.counters.Items {
		closed += atomic.LoadUint64(&t.counters.Items[i].listeners[id].closed)
	}
	for i := range t.counters.Items {
		t.counters.Items[i].listeners[id].addTo(&sum)
		t.counters.Items[i].listenerAttempts[id].addTo(&sum)
	}
	return sum, int(sum.Flows - closed)
}

func (t stats) Backend(id uint32) (sum workerio.Traffic) {
	sum = offloaded(t.Cache.BackendTraffic(id))
	for i := range t.counters.Items {
		t.counters.Items[i].backends[id].addTo(&sum)
		t.counters.Items[i].backendAttempts[id].addTo(&sum)
	}
	return sum
}

func (t stats) Load(id uint32) (active, tracked int32) {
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

func (t stats) Drops() map[string]uint64 {
	inXDP := t.Cache.Totals()
	return t.sumByName(dropNames[:], inXDP.Drops[:numDropReasons], func(c *counters) []uint64 { return c.drops[:] })
}

func (t stats) Events() map[string]uint64 {
	inXDP := t.Cache.Totals()
	events := [numEvents]uint64{eventOffloadedPackets: inXDP.Forwarded, eventStateless: inXDP.FloodSYNs, eventCookieSent: inXDP.Cookies}
	return t.sumByName(eventNames[:], events[:], func(c *counters) []uint64 { return c.events[:] })
}

func (t stats) sumByName(names []string, inXDP []uint64, of func(*counters) []uint64) map[string]uint64 {
	sums := map[string]uint64{}
	for kind, name := range names {
		sum := inXDP[kind]
		for i := range t.counters.Items {
			sum += atomic.LoadUint64(&of(&t.counters.Items[i])[kind])
		}
		if sum > 0 && name != "" {
			sums[name] = sum
		}
	}
	return sums
}
