package dataplane

import (
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

const (
	// flowsPerCall is how many flows a worker copies between two batches.
	flowsPerCall = 512
	stepsAhead   = 16
)

// engineFlows implements flowcopy.Table, here and in precopy.go, share.go and kill.go.
type engineFlows struct{ *Engine }

// Flows is the control plane's way to the flow table.
func (e *Engine) Flows() flowrecord.Table { return engineFlows{e} }

func (p *Pipeline) saveSlot(r *flowrecord.Record, slot uint32) bool {
	flow, found := p.flows.At(slot)
	if r.Slot, r.State = slot, 0; found {
		p.saveAndUnlock(r, &flow)
	}
	return found
}

// saveAndUnlock copies a flow, and unlocks it.
func (p *Pipeline) saveAndUnlock(r *flowrecord.Record, flow *conntrack.Flow) {
	flow.Save(&r.Saved, p.now)
	r.Replica, r.ForeignSNAT = isReplica(flow), *flow.Notes()&foreignSNAT != 0
	flow.Unlock()
	b := &p.snap.Backends[r.Backend]
	r.BackendAddr, r.BackendPort, r.Mode = b.Addr, b.Port, p.snap.Listeners[r.Service].ForwardingMode()
}

func (e engineFlows) Walk(visit func([]flowrecord.Record) error) error { return e.walk(1, nil, visit) }

func (e engineFlows) WalkAhead(visit func([]flowrecord.Record) error) error {
	return e.walk(stepsAhead, nil, visit)
}

// walk has a worker take so many steps before visit sees their flows. It leaves
// out the slots that wanted, unless it is nil, refuses.
func (e engineFlows) walk(steps int, wanted func(*Pipeline, uint32) bool, visit func([]flowrecord.Record) error) error {
	const slotsAtOnce = 8 * flowsPerCall
	records := make([]flowrecord.Record, steps*flowsPerCall)
	for slot, end := uint32(0), uint32(e.tables.Flows.Cap()); slot < end; {
		n, taken := 0, 0
		err := e.runOnWorkerInSteps(func(p *Pipeline) bool {
			slot = p.flows.NextSlot(slot)
			for last, full := min(slot+slotsAtOnce, end), n+flowsPerCall; slot < last && n < full; slot++ {
				if (wanted == nil || wanted(p, slot)) && p.saveSlot(&records[n], slot) {
					n++
				}
			}
			taken++
			return taken < steps && slot < end
		})
		for at := 0; at < n && err == nil; at += flowsPerCall {
			err = visit(records[at:min(at+flowsPerCall, n)])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e engineFlows) Changes(visit func([]flowrecord.Record) error) error {
	return e.changed(e.tables.occupancy.changes, visit)
}

func (e engineFlows) changed(slots []atomic.Uint64, visit func([]flowrecord.Record) error) error {
	batch := make([]flowrecord.Record, 0, flowsPerCall)
	for word := 0; word < len(slots); batch = batch[:0] {
		for ; word < len(slots) && len(batch)+64 <= flowsPerCall; word++ {
			if slots[word].Load() == 0 {
				continue
			}
			for set := slots[word].Swap(0); set != 0; set &= set - 1 {
				batch = append(batch, flowrecord.Record{Slot: uint32(word*64 + bits.TrailingZeros64(set))})
			}
		}
		if len(batch) == 0 {
			break
		}
		err := e.runOnWorker(func(p *Pipeline) { p.saveSlots(batch) })
		if err == nil {
			err = visit(batch)
		}
		if err != nil {
			for i := range batch {
				setBit(slots, batch[i].Slot)
			}
			return err
		}
	}
	return nil
}

func (p *Pipeline) saveSlots(records []flowrecord.Record) {
	for i := range records {
		p.flows.PrefetchSlot(records[i].Slot)
	}
	for i := range records {
		p.saveSlot(&records[i], records[i].Slot)
	}
}

func (e engineFlows) Restore(records []flowrecord.Record, age time.Duration, count *flowrecord.RestoreStats) error {
	for ; len(records) > 0; records = records[min(len(records), flowsPerCall):] {
		if err := e.runOnWorker(func(p *Pipeline) { p.Restore(records[:min(len(records), flowsPerCall)], age, count) }); err != nil {
			return err
		}
	}
	return nil
}

// Restore is flowcopy.Table.Restore for a pipeline on its own.
func (p *Pipeline) Restore(records []flowrecord.Record, age time.Duration, count *flowrecord.RestoreStats) {
	var keys, replies [prefetch.Batch]conntrack.Lookup
	for some := range slices.Chunk(records, len(keys)) {
		p.prefetchIndexOf(some, &keys, &replies)
		for i := range some {
			p.restore(&some[i], keys[i].Hash, age, count)
		}
	}
}

func (p *Pipeline) prefetchIndexOf(records []flowrecord.Record, keys, replies *[prefetch.Batch]conntrack.Lookup) {
	for i := range records {
		r := &records[i]
		keys[i] = conntrack.Lookup{Hash: p.flows.Hash(&r.Key), WideNAT: r.Translated && !r.Key.Src.Is4()}
		if replies[i] = keys[i]; r.Translated {
			replies[i] = conntrack.Lookup{Hash: p.flows.Hash(&r.Reply), From: conntrack.FromBackend}
		}
	}
	p.flows.PrefetchIndex(keys[:len(records)])
	p.flows.PrefetchIndex(replies[:len(records)])
}

// matchesSnapshot reports whether the snapshot has the listener and backend of a record.
func (p *Pipeline) matchesSnapshot(r *flowrecord.Record) bool {
	if int(r.Service) >= len(p.snap.Listeners) || int(r.Backend) >= len(p.snap.Backends) {
		return false
	}
	l, b := p.snap.Listeners[r.Service], &p.snap.Backends[r.Backend]
	return l != nil && l.Covers(&r.Key) && l.Mode.Translates() == r.Translated && b.Load != nil && b.Addr == r.BackendAddr &&
		(r.Edits == flowstate.Edits{} || r.Translated && r.Key.Proto == packet.TCP)
}

func (p *Pipeline) restore(r *flowrecord.Record, hash uint64, age time.Duration, count *flowrecord.RestoreStats) {
	if !p.matchesSnapshot(r) {
		count.Skipped++
		return
	}
	r.Remaining = min(r.Remaining, p.snap.Listeners[r.Service].Timeouts.Of(r.State)) - age
	r.Replica = (r.Replica || p.occupancy.restarted) && r.State.Lasting()
	if r.Remaining <= 0 {
		count.Skipped++
		return
	}
	switch outcome := p.insertRecord(r, hash); {
	case outcome == conntrack.Inserted:
		count.Flows++
	case outcome == conntrack.Full && r.State.Lasting():
		count.TableFull++
	default:
		count.Skipped++
	}
}

// insertRecord adds a record that fits to the table, with all that its flow holds.
func (p *Pipeline) insertRecord(r *flowrecord.Record, hash uint64) conntrack.Outcome {
	l, b := p.snap.Listeners[r.Service], &p.snap.Backends[r.Backend]
	var source *snapshot.SNATSource
	if l.Mode == snapshot.FullNAT && !r.ForeignSNAT {
		if source = findSNATSource(b, r.Reply.Dst, r.Reply.Proto); source == nil || !source.Ports.Claim(r.Reply.DstPort) {
			return conntrack.ReplyTaken
		}
	}
	flow, outcome := p.lane.Restore(&r.Saved, hash, p.now)
	for try := 0; outcome == conntrack.Full && r.State.Lasting() && try < insertAttempts; try++ {
		if !p.makeRoom() {
			break
		}
		flow, outcome = p.lane.Restore(&r.Saved, hash, p.now)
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
	p.updateOccupancy(&flow, conntrack.Fresh, r.State)
	if p.countTracked(r.Backend, 1); r.Replica {
		*flow.Notes() |= replica
		p.occupancy.replicas.Add(1)
		p.counters.listeners[l.ID].closed-- // it is in the table, but was opened elsewhere
	} else {
		if r.State.Open() {
			p.countActive(r.Backend, 1)
		}
		p.counters.listeners[l.ID].opened++
		p.counters.backends[r.Backend].opened++
	}
	flow.Unlock()
	return outcome
}
