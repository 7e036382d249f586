package dataplane

import (
	"math"
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// A flow that a forged source could have made may become lasting only while
// that leaves one part in spareShare of the table, and of the SNAT ports, to
// flows that can be evicted. New clients then always find room.
const spareShare = 8

// census is what all workers know of the table's contents.
type census struct {
	capacity  int32
	mostDrift int32
	changes   []atomic.Uint64 // a bit for each slot whose flow began or ceased to last
	news      []atomic.Uint64 // the same for peers; nil unless flows are shared
	restarted bool
	_         [64]byte
	lasting   atomic.Int32 // less the workers' drifts, as is opening
	opening   atomic.Int32 // of translated flows
	_         [64]byte
	copies    atomic.Int32
	_         [64]byte
}

// drift is a worker's changes that are yet to be added to the census. It adds
// them with its housekeeping, or sooner if they grow large.
type drift struct{ lasting, opening int32 }

func newCensus(capacity, workers int) *census {
	// All drifts together stay a small part of the room that is kept spare.
	mostDrift := min(capacity/(8*spareShare*workers), 64)
	return &census{capacity: int32(capacity), mostDrift: int32(mostDrift), changes: make([]atomic.Uint64, (capacity+63)/64)}
}

func mark(slots []atomic.Uint64, slot uint32) { slots[slot/64].Or(1 << (slot % 64)) }

func (c *census) noteChange(slot uint32) {
	mark(c.changes, slot)
	c.noteNews(slot)
}

func (c *census) take(d *drift) {
	if *d != (drift{}) {
		c.lasting.Add(d.lasting)
		c.opening.Add(d.opening)
		*d = drift{}
	}
}

func (p *Pipeline) lastingFlows() int32 { return p.census.lasting.Load() + p.counters.drift.lasting }
func (p *Pipeline) openingFlows() int32 { return p.census.opening.Load() + p.counters.drift.opening }

func (p *Pipeline) hasRoom() bool {
	return p.lastingFlows() < p.census.capacity-p.census.capacity/spareShare
}

// hasFewHandshakes reports whether a search for a victim will soon find another kind.
func (p *Pipeline) hasFewHandshakes() bool {
	return p.openingFlows() <= (p.census.capacity-p.lastingFlows())/4*3
}

func step(before, after bool) int32 {
	if after && !before {
		return 1
	}
	return -1
}

// recount notes a change of a flow's state. Fresh stands for no flow.
func (p *Pipeline) recount(flow *conntrack.Flow, before, after conntrack.State) {
	d := &p.counters.drift
	if before.Lasting() != after.Lasting() {
		d.lasting += step(before.Lasting(), after.Lasting())
		p.census.noteChange(flow.Slot())
		if source := p.datagramSource(flow); source != nil {
			p.ports.CountLasting(source.Ports, step(before.Lasting(), after.Lasting()))
		}
	}
	if before.Opening() != after.Opening() && flow.Translated() {
		d.opening += step(before.Opening(), after.Opening())
	}
	if max(d.lasting, -d.lasting, d.opening, -d.opening) > p.census.mostDrift {
		p.census.take(d)
	}
}

// mayConfirm reports whether a second datagram makes its flow last. A backend
// answers forged ones too, so its word counts only while there is ample room.
func (p *Pipeline) mayConfirm(flow *conntrack.Flow, f *workerio.Frame) bool {
	lastingPorts, ports := 0, math.MaxInt
	if source := p.datagramSource(flow); source != nil && source.Reserved != nil {
		lastingPorts, ports = p.ports.Lasting(source.Ports), source.Reserved.Others()
	}
	if f.From == conntrack.FromBackend {
		return p.lastingFlows() < p.census.capacity/2 && lastingPorts < ports/2
	}
	return p.hasRoom() && lastingPorts < ports-ports/spareShare
}

// mayEstablish reports whether a segment that follows a SYN is to be tracked.
// Without replies in sight, nothing proves that the client is real.
func (p *Pipeline) mayEstablish(flow *conntrack.Flow, f *workerio.Frame) bool {
	return flow.Translated() || f.TCP().Flags()&(packet.SYN|packet.RST) != 0 || p.hasRoom()
}

// crowded reports whether a new flow might not last until it is established.
func (p *Pipeline) crowded() bool { return p.now < p.evictedAt+pressureTime || !p.hasRoom() }

// makeRoom evicts a flow, and reports whether trying again may help.
func (p *Pipeline) makeRoom() bool {
	victim, ok := p.lane.Victim(p.now, p.hasFewHandshakes())
	switch {
	case !ok:
	case (*victim.Notes()&cached != 0 || isConnecting(&victim)) && !p.expired(&victim):
		victim.Unlock() // it only looked expired, or its client has proved itself
	default:
		if victim.State().Open() && !victim.Expired(p.now) {
			p.evictedAt = p.now
		}
		p.evict(&victim)
		p.prefetchVictims()
	}
	return ok
}

// evict removes a locked flow to make room for another.
func (p *Pipeline) evict(victim *conntrack.Flow) {
	if victim.State().Open() && !victim.Expired(p.now) {
		p.counters.events[eventEvicted]++
	}
	p.remove(victim)
}
