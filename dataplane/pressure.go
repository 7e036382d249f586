package dataplane

import (
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
)

// A flow that a forged source could have made may become lasting only while
// that leaves one part in spareShare of the table, and of the SNAT ports, to
// flows that can be evicted. New clients then always find room.
const spareShare = 8

const snatPorts = snapshot.FirstProbePort - snapshot.FirstSNATPort

// census is what all workers know of the table's contents.
type census struct {
	capacity int32
	changes  []atomic.Uint64 // a bit for each slot whose flow began or ceased to last
	_        [64]byte
	lasting  atomic.Int32
	_        [64]byte
	opening  atomic.Int32 // of translated flows
	_        [64]byte
}

func newCensus(capacity int) *census {
	return &census{capacity: int32(capacity), changes: make([]atomic.Uint64, (capacity+63)/64)}
}

// Lasting is how many flows the table would never evict.
func (t *Tables) Lasting() int { return int(t.census.lasting.Load()) }

func (c *census) noteChange(slot uint32) { c.changes[slot/64].Or(1 << (slot % 64)) }

func (c *census) hasRoom() bool { return c.lasting.Load() < c.capacity-c.capacity/spareShare }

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
	}
	if before.Opening() != after.Opening() && flow.Translated() {
		p.census.opening.Add(step(before.Opening(), after.Opening()))
	}
}

// mayConfirm reports whether a second datagram makes its flow last. A backend
// answers forged ones too, so its word counts only while there is ample room.
func (p *Pipeline) mayConfirm(flow *conntrack.Flow, f *Frame, l *snapshot.Listener) bool {
	var reply packet.Tuple
	portsUsed := 0
	if l.Mode == snapshot.FullNAT {
		reply = flow.ReplyKey()
		portsUsed = sourceOf(&p.snap.Backends[flow.Backend()], &reply).Ports.Used()
	}
	if f.from == conntrack.FromBackend {
		return p.census.lasting.Load() < p.census.capacity/2 && portsUsed < snatPorts/2
	}
	return p.census.hasRoom() && (portsUsed < snatPorts-snatPorts/spareShare || reply.DstPort%spareShare != 0)
}

// mayEstablish reports whether a segment that follows a SYN is to be tracked.
// Without replies in sight, nothing proves that the client is real.
func (p *Pipeline) mayEstablish(flow *conntrack.Flow, f *Frame) bool {
	return flow.Translated() || f.TCP().Flags()&(packet.SYN|packet.RST) != 0 || p.census.hasRoom()
}

// makeRoom evicts a flow, and reports whether trying again may help.
func (p *Pipeline) makeRoom() bool {
	victim, ok := p.lane.Victim(p.now)
	switch {
	case !ok:
	case *victim.Notes()&cached != 0 && !p.expired(&victim):
		victim.Unlock() // it only looked expired
	default:
		p.evict(&victim)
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

// seizePort is takePort for when every port is taken. It evicts the oldest
// holder of one that is not lasting.
func (p *Pipeline) seizePort(b *snapshot.Backend, reply *packet.Tuple, hash uint64) *snapshot.Source {
	const tries = 2 * spareShare
	for i := range b.Sources {
		s := &b.Sources[(i+int(uint16(hash>>16)))%len(b.Sources)]
		if s.Proto != reply.Proto || s.Reserved == nil {
			continue
		}
		for range tries {
			reply.Dst, reply.DstPort = s.Addr, s.Ports.Oldest(s.Reserved)
			holder, found := p.flows.Find(conntrack.FromBackend, reply, p.flows.Hash(reply))
			if found && holder.State().Lasting() {
				holder.Unlock()
				continue
			} else if found {
				p.evict(&holder)
			}
			if s.Ports.Claim(reply.DstPort) {
				p.counters.events[eventPortSeized]++
				return s
			}
		}
		break
	}
	return nil
}
