package dataplane

import (
	"math"
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// A flow that a forged source could have made may become lasting only while
// that leaves one part in reserveShare of the table, and of the SNAT ports, to
// flows that can be evicted. New clients then always find room.
const reserveShare = 8

// occupancy is what all workers know of the table's contents.
type occupancy struct {
	capacity    int32
	maxDelta    int32
	changes     []atomic.Uint64 // a bit for each slot whose flow began or ceased to last
	syncChanges []atomic.Uint64 // the same for peers; nil unless flows are shared
	restarted   bool
	_           [64]byte
	lasting     atomic.Int32 // less the workers' drifts, as is opening
	opening     atomic.Int32 // of translated flows
	_           [64]byte
	replicas    atomic.Int32
	_           [64]byte
}

// occupancyDelta is a worker's changes that are yet to be added to the census. It adds
// them with its housekeeping, or sooner if they grow large.
type occupancyDelta struct{ lasting, opening int32 }

func newOccupancy(capacity, workers int) *occupancy {
	// All drifts together stay a small part of the room that is kept spare.
	maxDelta := min(capacity/(8*reserveShare*workers), 64)
	return &occupancy{capacity: int32(capacity), maxDelta: int32(maxDelta), changes: make([]atomic.Uint64, (capacity+63)/64)}
}

func setBit(slots []atomic.Uint64, slot uint32) { slots[slot/64].Or(1 << (slot % 64)) }

func (c *occupancy) noteChange(slot uint32) {
	setBit(c.changes, slot)
	c.noteSyncChange(slot)
}

func (c *occupancy) flush(d *occupancyDelta) {
	if *d != (occupancyDelta{}) {
		c.lasting.Add(d.lasting)
		c.opening.Add(d.opening)
		*d = occupancyDelta{}
	}
}

func (p *Pipeline) lastingFlows() int32 { return p.occupancy.lasting.Load() + p.counters.delta.lasting }
func (p *Pipeline) halfOpenFlows() int32 {
	return p.occupancy.opening.Load() + p.counters.delta.opening
}

func (p *Pipeline) hasRoomToLast() bool {
	return p.lastingFlows() < p.occupancy.capacity-p.occupancy.capacity/reserveShare
}

// hasFewHandshakes reports whether a search for a victim will soon find another kind.
func (p *Pipeline) hasFewHandshakes() bool {
	return p.halfOpenFlows() <= (p.occupancy.capacity-p.lastingFlows())/4*3
}

func deltaOf(before, after bool) int32 {
	if after && !before {
		return 1
	}
	return -1
}

// updateOccupancy notes a change of a flow's state. Fresh stands for no flow.
func (p *Pipeline) updateOccupancy(flow *conntrack.Flow, before, after conntrack.State) {
	d := &p.counters.delta
	if before.Lasting() != after.Lasting() {
		d.lasting += deltaOf(before.Lasting(), after.Lasting())
		p.occupancy.noteChange(flow.Slot())
		if source := p.udpSNATSource(flow); source != nil {
			p.ports.CountLasting(source.Ports, deltaOf(before.Lasting(), after.Lasting()))
		}
	}
	if before.Opening() != after.Opening() && flow.Translated() {
		d.opening += deltaOf(before.Opening(), after.Opening())
	}
	if max(d.lasting, -d.lasting, d.opening, -d.opening) > p.occupancy.maxDelta {
		p.occupancy.flush(d)
	}
}

// mayConfirm reports whether a second datagram makes its flow last. A backend
// answers forged ones too, so its word counts only while there is ample room.
func (p *Pipeline) mayConfirm(flow *conntrack.Flow, f *workerio.Frame) bool {
	lastingPorts, ports := 0, math.MaxInt
	if source := p.udpSNATSource(flow); source != nil && source.Reserved != nil {
		lastingPorts, ports = p.ports.Lasting(source.Ports), source.Reserved.Others()
	}
	if f.From == conntrack.FromBackend {
		return p.lastingFlows() < p.occupancy.capacity/2 && lastingPorts < ports/2
	}
	return p.hasRoomToLast() && lastingPorts < ports-ports/reserveShare
}

// mayEstablish reports whether a segment that follows a SYN is to be tracked.
// Without replies in sight, nothing proves that the client is real.
func (p *Pipeline) mayEstablish(flow *conntrack.Flow, f *workerio.Frame) bool {
	return flow.Translated() || f.TCP().Flags()&(packet.SYN|packet.RST) != 0 || p.hasRoomToLast()
}

// underPressure reports whether a new flow might not last until it is established.
func (p *Pipeline) underPressure() bool {
	return p.now < p.evictedAt+pressureTime || !p.hasRoomToLast()
}

// makeRoom evicts a flow, and reports whether trying again may help.
func (p *Pipeline) makeRoom() bool {
	victim, ok := p.lane.Victim(p.now, p.hasFewHandshakes())
	switch {
	case !ok:
	case (*victim.Notes()&cached != 0 || isConnecting(&victim)) && !p.hasExpired(&victim):
		victim.Unlock() // it only looked expired, or its client has proved itself
	default:
		if victim.State().Open() && !victim.Expired(p.now) {
			p.evictedAt = p.now
		}
		p.evictAndUnlock(&victim)
		p.prefetchVictims()
	}
	return ok
}

// evictAndUnlock removes a locked flow to make room for another.
func (p *Pipeline) evictAndUnlock(victim *conntrack.Flow) {
	if victim.State().Open() && !victim.Expired(p.now) {
		p.counters.events[eventEvicted]++
	}
	p.removeAndUnlock(victim)
}
