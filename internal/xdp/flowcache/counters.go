package flowcache

import "sync/atomic"

// Reasons bounds the numbers of the reasons for which the XDP program drops a packet.
const Reasons = 64

// lane is one CPU's counters.
type lane struct {
	forwarded, floodSYNs, cookies atomic.Uint64
	_                             [5]uint64
	drops                         [Reasons]atomic.Uint64
	listeners                     [MaxListeners]laneTraffic
	backends                      [MaxBackends]laneTraffic
	listenerSYNs                  [MaxListeners]atomic.Uint64
	backendSYNs                   [MaxBackends]atomic.Uint64
}

type laneTraffic [2]struct{ packets, bytes atomic.Uint64 }

// Traffic is what the XDP program has forwarded.
type Traffic struct {
	From          [2]struct{ Packets, Bytes uint64 } // clients, and then backends
	UntrackedSYNs uint64
}

// Totals is all that the XDP program has done.
type Totals struct {
	Forwarded uint64
	FloodSYNs uint64 // those of Forwarded that went without a flow because of a flood
	Cookies   uint64
	Drops     [Reasons]uint64
}

// Totals accepts a nil Cache, as ListenerTraffic and BackendTraffic do.
func (c *Cache) Totals() (sum Totals) {
	for i := 0; c != nil && i < len(c.lanes); i++ {
		l := &c.lanes[i]
		sum.Forwarded, sum.FloodSYNs, sum.Cookies = sum.Forwarded+l.forwarded.Load(), sum.FloodSYNs+l.floodSYNs.Load(), sum.Cookies+l.cookies.Load()
		for reason := range l.drops {
			sum.Drops[reason] += l.drops[reason].Load()
		}
	}
	return sum
}

// SentOn counts the packets that the XDP program has sent on one CPU.
func (c *Cache) SentOn(cpu int) uint64 {
	if cpu >= len(c.lanes) {
		return 0
	}
	return c.lanes[cpu].forwarded.Load() + c.lanes[cpu].cookies.Load()
}

// ListenerTraffic sums what was forwarded for a listener.
func (c *Cache) ListenerTraffic(id uint16) Traffic {
	return c.sum(int(id), func(l *lane) ([]laneTraffic, []atomic.Uint64) { return l.listeners[:], l.listenerSYNs[:] })
}

// BackendTraffic sums what was forwarded for a backend.
func (c *Cache) BackendTraffic(id uint32) Traffic {
	return c.sum(int(id), func(l *lane) ([]laneTraffic, []atomic.Uint64) { return l.backends[:], l.backendSYNs[:] })
}

func (c *Cache) sum(id int, among func(*lane) ([]laneTraffic, []atomic.Uint64)) (sum Traffic) {
	for i := 0; c != nil && i < len(c.lanes); i++ {
		counts, syns := among(&c.lanes[i])
		if id >= len(counts) || c.lanes[i].forwarded.Load() == 0 {
			continue
		}
		for from := range sum.From {
			sum.From[from].Packets += counts[id][from].packets.Load()
			sum.From[from].Bytes += counts[id][from].bytes.Load()
		}
		sum.UntrackedSYNs += syns[id].Load()
	}
	return sum
}
