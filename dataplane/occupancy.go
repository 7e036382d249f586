package dataplane

import (
	"math"
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// One part in reserveShare of the table, and of the SNAT ports, is kept for flows that
// can be evicted. A flow that a forged source could have made may not become lasting
// within that part. So a flood cannot keep new clients out.
const reserveShare = 8

// occupancy is the workers' common count of the table's flows by kind.
type occupancy struct {
	capacity    int32
	maxDelta    int32
	changes     []atomic.Uint64 // a bit for each slot whose flow became or ceased to be lasting
	syncChanges []atomic.Uint64 // the same for the fleet; nil unless flows are shared
	finalEnds   []atomic.Uint64 // beside syncChanges, for flowrecord.Record.EndIsFinal
	restarted   bool
	_           [64]byte
	lasting     atomic.Int32 // without the workers' deltas
	opening     atomic.Int32 // translated flows in their handshake, likewise
	unproven    atomic.Int32 // the other flows in their handshake, likewise
	spared      atomic.Int32 // sole records that are neither lasting nor closed, likewise
	_           [64]byte
	replicas    atomic.Int32
	_           [64]byte
}

// occupancyDelta is one worker's changes that it has yet to add to the occupancy. It
// adds them during housekeeping, or sooner if they grow large.
type occupancyDelta struct{ lasting, opening, unproven, spared int32 }

func newOccupancy(capacity, workers int) *occupancy {
	// All deltas together stay a small part of the reserve.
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
		c.unproven.Add(d.unproven)
		c.spared.Add(d.spared)
		*d = occupancyDelta{}
	}
}

func (t *tracker) lastingFlows() int32 { return t.occupancy.lasting.Load() + t.counters.delta.lasting }
func (t *tracker) halfOpenFlows() int32 {
	return t.occupancy.opening.Load() + t.counters.delta.opening
}

func (t *tracker) hasRoomToLast() bool {
	return t.lastingFlows() < t.occupancy.capacity-t.occupancy.capacity/reserveShare
}

// hasFewHandshakes reports whether enough evictable flows are not in a handshake that
// a search for a victim can pass over those that are.
func (t *tracker) hasFewHandshakes() bool {
	return t.halfOpenFlows() <= (t.occupancy.capacity-t.lastingFlows())/4*3
}

func deltaOf(before, after bool) int32 {
	if after && !before {
		return 1
	}
	return -1
}

func needsSparing(s conntrack.State) bool { return s.Opening() || s == conntrack.Closing }

// updateOccupancy counts a flow's change of state. Fresh stands for no flow.
func (t *tracker) updateOccupancy(flow *conntrack.Flow, before, after conntrack.State) {
	if home := t.backend(flow).Home; home != nil {
		t.updateHold(flow, home, before, after)
	}
	d := &t.counters.delta
	if before.Lasting() != after.Lasting() {
		d.lasting += deltaOf(before.Lasting(), after.Lasting())
		t.occupancy.noteChange(flow.Slot())
		if source := t.udpSNATSource(flow); source != nil {
			t.ports.CountLasting(source.Ports, deltaOf(before.Lasting(), after.Lasting()))
		}
	}
	if before.Opening() != after.Opening() && flow.Translated() {
		d.opening += deltaOf(before.Opening(), after.Opening())
	} else if before.Opening() != after.Opening() {
		d.unproven += deltaOf(before.Opening(), after.Opening())
	}
	if hasFlag(flow, soleRecord) && !flow.Translated() && needsSparing(before) != needsSparing(after) {
		d.spared += deltaOf(needsSparing(before), needsSparing(after))
	}
	if max(d.lasting, -d.lasting, d.opening, -d.opening, d.unproven, -d.unproven, d.spared, -d.spared) > t.occupancy.maxDelta {
		t.occupancy.flush(d)
	}
}

// mayConfirm reports whether a second datagram may make its flow lasting. A backend
// answers forged datagrams too, so its reply counts only while there is ample room.
func (t *tracker) mayConfirm(flow *conntrack.Flow, f *workerio.Frame) bool {
	lastingPorts, ports := 0, math.MaxInt
	if source := t.udpSNATSource(flow); source != nil && source.Reserved != nil {
		lastingPorts, ports = t.ports.Lasting(source.Ports), source.Reserved.ComplementLen()
	}
	if f.From == conntrack.FromBackend {
		return t.lastingFlows() < t.occupancy.capacity/2 && lastingPorts < ports/2
	}
	return t.hasRoomToLast() && lastingPorts < ports-ports/reserveShare
}

// mayEstablish reports whether a segment after the SYN may advance its flow. Under DSR
// and tunnels fwd sees no replies, so nothing proves that the client is real.
func (t *tracker) mayEstablish(flow *conntrack.Flow, f *workerio.Frame) bool {
	return flow.Translated() || f.TCP().Flags()&(packet.SYN|packet.RST) != 0 || t.hasRoomToLast()
}

// underPressure reports whether a new flow might be evicted before it is established.
func (t *tracker) underPressure() bool {
	return t.now < t.evictedAt+pressureTime || !t.hasRoomToLast()
}

// makeRoom evicts a flow, and reports whether trying again may help.
func (t *tracker) makeRoom() bool {
	victim, ok := t.lane.VictimSparing(t.now, t.hasFewHandshakes(), soleRecord)
	switch {
	case !ok:
	case (*victim.Notes()&cached != 0 || isConnecting(&victim)) && !t.offloader.hasExpired(&victim):
		victim.Unlock() // it is busy in the cache, or its client has returned a cookie
	default:
		if victim.State().Open() && !victim.Expired(t.now) {
			t.evictedAt = t.now
		}
		t.evictAndUnlock(&victim)
		t.prefetchVictims()
	}
	return ok
}

// evictAndUnlock removes a flow to make room for another.
func (t *tracker) evictAndUnlock(victim *conntrack.Flow) {
	if victim.State().Open() && !victim.Expired(t.now) {
		t.counters.events[eventEvicted]++
	}
	t.removeAndUnlock(victim)
}
