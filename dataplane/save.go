package dataplane

import (
	"slices"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

// saver copies flows from the table into records, and puts records back as flows.
type saver struct{ *tracker }

func (s *saver) saveSlot(r *flowrecord.Record, slot uint32) bool {
	flow, found := s.flows.At(slot)
	r.Slot, r.State = slot, 0
	if found {
		s.saveAndUnlock(r, &flow)
	}
	return found
}

// saveAndUnlock copies a flow into a record.
func (s *saver) saveAndUnlock(r *flowrecord.Record, flow *conntrack.Flow) {
	s.offloader.takeUsage(flow, cached)
	flow.Save(&r.Saved, s.now)
	r.Replica, r.ForeignSNAT = isReplica(flow), hasFlag(flow, foreignSNAT) && flow.Translated()
	flow.Unlock()
	b := &s.snap.Backends[r.Backend]
	r.BackendAddr, r.BackendPort, r.Mode = b.Addr, b.Port, s.snap.Listeners[r.Service].ForwardingMode()
}

func (s *saver) saveSlots(records []flowrecord.Record) {
	for i := range records {
		s.flows.PrefetchSlot(records[i].Slot)
	}
	for i := range records {
		s.saveSlot(&records[i], records[i].Slot)
	}
}

// Restore is flowrecord.Table.Restore for a pipeline without an engine.
func (p *Pipeline) Restore(records []flowrecord.Record, age time.Duration, count *flowrecord.RestoreStats) {
	var keys, replies [prefetch.Batch]conntrack.Lookup
	for some := range slices.Chunk(records, len(keys)) {
		p.saver.prefetchIndexOf(some, &keys, &replies)
		for i := range some {
			p.saver.restore(&some[i], keys[i].Hash, age, count)
		}
	}
}

func (s *saver) prefetchIndexOf(records []flowrecord.Record, keys, replies *[prefetch.Batch]conntrack.Lookup) {
	for i := range records {
		r := &records[i]
		keys[i] = conntrack.Lookup{Hash: s.flows.Hash(&r.Key), WideNAT: r.Translated && !r.Key.Src.Is4()}
		replies[i] = keys[i]
		if r.Translated {
			replies[i] = conntrack.Lookup{Hash: s.flows.Hash(&r.Reply), From: conntrack.FromBackend}
		}
	}
	s.flows.PrefetchIndex(keys[:len(records)])
	s.flows.PrefetchIndex(replies[:len(records)])
}

func (s *saver) prefetchFlowsOf(records []flowrecord.Record) {
	var keys, replies [prefetch.Batch]conntrack.Lookup
	s.prefetchIndexOf(records, &keys, &replies)
	s.flows.PrefetchFlows(keys[:len(records)])
}

// matchesSnapshot reports whether the snapshot has the listener and backend of a record.
func (s *saver) matchesSnapshot(r *flowrecord.Record) bool {
	if int(r.Service) >= len(s.snap.Listeners) || int(r.Backend) >= len(s.snap.Backends) {
		return false
	}
	l, b := s.snap.Listeners[r.Service], &s.snap.Backends[r.Backend]
	return l != nil && l.Covers(&r.Key) && l.Mode.IsNAT() == r.Translated && b.Load != nil && b.Addr == r.BackendAddr &&
		(r.Edits == flowstate.Edits{} || r.Translated && r.Key.Proto == packet.TCP)
}

func (s *saver) restore(r *flowrecord.Record, hash uint64, age time.Duration, count *flowrecord.RestoreStats) {
	if !s.matchesSnapshot(r) {
		count.Skipped++
		return
	}
	r.Remaining = min(r.Remaining, s.snap.Listeners[r.Service].Timeouts.Of(r.State)) - age
	r.Replica = (r.Replica || s.occupancy.restarted) && r.State.Lasting()
	if r.Remaining <= 0 {
		count.Skipped++
		return
	}
	switch outcome := s.insertRecord(r, hash); {
	case outcome == conntrack.Inserted:
		count.Flows++
	case outcome == conntrack.Full && r.State.Lasting():
		count.TableFull++
	default:
		count.Skipped++
	}
}

func (s *saver) replace(r *flowrecord.Record, count *flowrecord.RestoreStats) {
	s.removeByKey(conntrack.FromClient, &r.Key)
	if r.Translated {
		s.removeByKey(conntrack.FromBackend, &r.Reply)
	}
	if s.flows.Len() == s.flows.Cap() {
		s.makeRoom()
	}
	s.restore(r, s.flows.Hash(&r.Key), 0, count)
}

func (s *saver) removeByKey(from conntrack.Direction, key *conntrack.Key) {
	if flow, found := s.flows.Find(from, key, s.flows.Hash(key)); found {
		s.removeAndUnlock(&flow)
	}
}

// insertRecord adds a flow for a record that matches the snapshot, with its SNAT port
// and its load.
func (s *saver) insertRecord(r *flowrecord.Record, hash uint64) conntrack.Outcome {
	l, b := s.snap.Listeners[r.Service], &s.snap.Backends[r.Backend]
	var source *snapshot.SNATSource
	if l.Mode == snapshot.FullNAT && !r.ForeignSNAT {
		source = findSNATSource(b, r.Reply.Dst, r.Reply.Proto)
		if source == nil {
			return conntrack.ReplyTaken
		}
		if claimed := source.Ports.Claim(r.Reply.DstPort); !claimed {
			return conntrack.ReplyTaken
		}
	}
	flow, outcome := s.lane.Restore(&r.Saved, hash, s.now)
	for try := 0; outcome == conntrack.Full && r.State.Lasting() && try < insertAttempts; try++ {
		if retry := s.makeRoom(); !retry {
			break
		}
		flow, outcome = s.lane.Restore(&r.Saved, hash, s.now)
	}
	if outcome != conntrack.Inserted {
		if source != nil {
			source.Ports.Release(r.Reply.DstPort)
		}
		return outcome
	}
	if r.Edits.Flags&isSpliced != 0 {
		*flow.Notes() |= spliced
	}
	if r.ForeignSNAT {
		*flow.Notes() |= foreignSNAT
	}
	if r.Replica {
		*flow.Notes() |= replica
	}
	if !needsSparing(r.State) || s.hasRoomToSpare() { // a record does not say whether it is of a flood
		markSoleRecord(&flow, l)
	}
	s.updateOccupancy(&flow, conntrack.Fresh, r.State)
	s.countTracked(r.Backend, 1)
	if r.Replica {
		s.occupancy.replicas.Add(1)
		s.counters.listeners[l.ID].closed-- // so that opened less closed is the flows in the table
	} else {
		if r.State.Open() {
			s.countActive(r.Backend, 1)
		}
		s.counters.listeners[l.ID].opened++
		s.counters.backends[r.Backend].opened++
	}
	flow.Unlock()
	return outcome
}
