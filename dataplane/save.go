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
	// errandFlows is how many flows a worker copies between two batches.
	errandFlows = 512
	stepsAhead  = 16
)

// engineFlows implements flowcopy.Table, here and in precopy.go, share.go and kill.go.
type engineFlows struct{ *Engine }

// Flows is the control plane's way to the flow table.
func (e *Engine) Flows() flowrecord.Table { return engineFlows{e} }

func (p *Pipeline) save(r *flowrecord.Record, slot uint32) bool {
	flow, found := p.flows.At(slot)
	if r.Slot, r.State = slot, 0; found {
		p.record(r, &flow)
	}
	return found
}

// record copies a flow, and unlocks it.
func (p *Pipeline) record(r *flowrecord.Record, flow *conntrack.Flow) {
	flow.Save(&r.Saved, p.now)
	r.Replica, r.ForeignSNAT = isCopy(flow), *flow.Notes()&borrowed != 0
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
	const slotsAtOnce = 8 * errandFlows
	records := make([]flowrecord.Record, steps*errandFlows)
	for slot, end := uint32(0), uint32(e.tables.Flows.Cap()); slot < end; {
		n, taken := 0, 0
		err := e.askInSteps(func(p *Pipeline) bool {
			slot = p.flows.NextSlot(slot)
			for last, full := min(slot+slotsAtOnce, end), n+errandFlows; slot < last && n < full; slot++ {
				if (wanted == nil || wanted(p, slot)) && p.save(&records[n], slot) {
					n++
				}
			}
			taken++
			return taken < steps && slot < end
		})
		for at := 0; at < n && err == nil; at += errandFlows {
			err = visit(records[at:min(at+errandFlows, n)])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e engineFlows) Changes(visit func([]flowrecord.Record) error) error {
	return e.changed(e.tables.census.changes, visit)
}

func (e engineFlows) changed(slots []atomic.Uint64, visit func([]flowrecord.Record) error) error {
	batch := make([]flowrecord.Record, 0, errandFlows)
	for word := 0; word < len(slots); batch = batch[:0] {
		for ; word < len(slots) && len(batch)+64 <= errandFlows; word++ {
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
		err := e.ask(func(p *Pipeline) { p.fill(batch) })
		if err == nil {
			err = visit(batch)
		}
		if err != nil {
			for i := range batch {
				mark(slots, batch[i].Slot)
			}
			return err
		}
	}
	return nil
}

func (p *Pipeline) fill(records []flowrecord.Record) {
	for i := range records {
		p.flows.PrefetchSlot(records[i].Slot)
	}
	for i := range records {
		p.save(&records[i], records[i].Slot)
	}
}

func (e engineFlows) Restore(records []flowrecord.Record, age time.Duration, count *flowrecord.RestoreStats) error {
	for ; len(records) > 0; records = records[min(len(records), errandFlows):] {
		if err := e.ask(func(p *Pipeline) { p.Restore(records[:min(len(records), errandFlows)], age, count) }); err != nil {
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

// fits reports whether the snapshot has the listener and backend of a record.
func (p *Pipeline) fits(r *flowrecord.Record) bool {
	if int(r.Service) >= len(p.snap.Listeners) || int(r.Backend) >= len(p.snap.Backends) {
		return false
	}
	l, b := p.snap.Listeners[r.Service], &p.snap.Backends[r.Backend]
	return l != nil && l.Covers(&r.Key) && l.Mode.Translates() == r.Translated && b.Load != nil && b.Addr == r.BackendAddr &&
		(r.Edits == flowstate.Edits{} || r.Translated && r.Key.Proto == packet.TCP)
}

func (p *Pipeline) restore(r *flowrecord.Record, hash uint64, age time.Duration, count *flowrecord.RestoreStats) {
	if !p.fits(r) {
		count.Skipped++
		return
	}
	r.Remaining = min(r.Remaining, p.snap.Listeners[r.Service].Timeouts.Of(r.State)) - age
	r.Replica = (r.Replica || p.census.restarted) && r.State.Lasting()
	if r.Remaining <= 0 {
		count.Skipped++
		return
	}
	switch outcome := p.put(r, hash); {
	case outcome == conntrack.Inserted:
		count.Flows++
	case outcome == conntrack.Full && r.State.Lasting():
		count.TableFull++
	default:
		count.Skipped++
	}
}

// put adds a record that fits to the table, with all that its flow holds.
func (p *Pipeline) put(r *flowrecord.Record, hash uint64) conntrack.Outcome {
	l, b := p.snap.Listeners[r.Service], &p.snap.Backends[r.Backend]
	var source *snapshot.SNATSource
	if l.Mode == snapshot.FullNAT && !r.ForeignSNAT {
		if source = sourceOf(b, r.Reply.Dst, r.Reply.Proto); source == nil || !source.Ports.Claim(r.Reply.DstPort) {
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
		*flow.Notes() |= borrowed
	}
	p.recount(&flow, conntrack.Fresh, r.State)
	if p.countTracked(r.Backend, 1); r.Replica {
		*flow.Notes() |= copied
		p.census.copies.Add(1)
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
