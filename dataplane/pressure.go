package dataplane

import (
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
	"example.com/fwd/internal/transit"
)

// A flow that a forged source could have made may become lasting only while
// that leaves one part in spareShare of the table, and of the SNAT ports, to
// flows that can be evicted. New clients then always find room.
const spareShare = 8

const snatPorts = snapshot.FirstProbePort - snapshot.FirstSNATPort

// census is what all workers know of the table's contents.
type census struct {
	capacity  int32
	changes   []atomic.Uint64 // a bit for each slot whose flow began or ceased to last
	news      []atomic.Uint64 // the same for peers; nil unless flows are shared
	restarted bool
	_         [64]byte
	lasting   atomic.Int32
	_         [64]byte
	opening   atomic.Int32 // of translated flows
	copies    atomic.Int32
	_         [64]byte
}

func newCensus(capacity int) *census {
	return &census{capacity: int32(capacity), changes: make([]atomic.Uint64, (capacity+63)/64)}
}

func mark(slots []atomic.Uint64, slot uint32) { slots[slot/64].Or(1 << (slot % 64)) }

func (c *census) noteChange(slot uint32) {
	mark(c.changes, slot)
	c.noteNews(slot)
}

func (c *census) hasRoom() bool { return c.lasting.Load() < c.capacity-c.capacity/spareShare }

// hasFewHandshakes reports whether a search for a victim will soon find another kind.
func (c *census) hasFewHandshakes() bool {
	return c.opening.Load() <= (c.capacity-c.lasting.Load())/4*3
}

func step(before, after bool) int32 {
	if after && !before {
		return 1
	}
	return -1
}

// recount notes a change of a flow's state. Fresh stands for no flow.
func (p *Pipeline) recount(flow *conntrack.Flow, before, after conntrack.State) {
	if before.Lasting() != after.Lasting() {
		p.census.lasting.Add(step(before.Lasting(), after.Lasting()))
		p.census.noteChange(flow.Slot())
		if ports := p.datagramPorts(flow); ports != nil {
			ports.Lasting.Add(step(before.Lasting(), after.Lasting()))
		}
	}
	if before.Opening() != after.Opening() && flow.Translated() {
		p.census.opening.Add(step(before.Opening(), after.Opening()))
	}
}

// mayConfirm reports whether a second datagram makes its flow last. A backend
// answers forged ones too, so its word counts only while there is ample room.
func (p *Pipeline) mayConfirm(flow *conntrack.Flow, f *transit.Frame) bool {
	var lastingPorts int32
	if ports := p.datagramPorts(flow); ports != nil {
		lastingPorts = ports.Lasting.Load()
	}
	if f.From == conntrack.FromBackend {
		return p.census.lasting.Load() < p.census.capacity/2 && lastingPorts < snatPorts/2
	}
	return p.census.hasRoom() && lastingPorts < snatPorts-snatPorts/spareShare
}

// mayEstablish reports whether a segment that follows a SYN is to be tracked.
// Without replies in sight, nothing proves that the client is real.
func (p *Pipeline) mayEstablish(flow *conntrack.Flow, f *transit.Frame) bool {
	return flow.Translated() || f.TCP().Flags()&(packet.SYN|packet.RST) != 0 || p.census.hasRoom()
}

// crowded reports whether a new flow might not last until it is established.
func (p *Pipeline) crowded() bool { return p.now < p.evictedAt+pressureTime || !p.census.hasRoom() }

// makeRoom evicts a flow, and reports whether trying again may help.
func (p *Pipeline) makeRoom() bool {
	victim, ok := p.lane.Victim(p.now, p.census.hasFewHandshakes())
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
