package dataplane

import (
	"math/bits"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// flowsPerCall is how many flows a worker copies between two batches.
	flowsPerCall = 512
	stepsAhead   = 16
)

// engineFlows implements flowrecord.Table, here and in precopy.go, replica.go and kill.go.
// It runs on the control plane, and has a worker do each step.
type engineFlows struct{ *Engine }

// Flows gives the control plane access to the flow table.
func (e *Engine) Flows() flowrecord.Table { return engineFlows{e} }

func (e engineFlows) Walk(visit func([]flowrecord.Record) error) error { return e.walk(1, nil, visit) }

func (e engineFlows) WalkAhead(visit func([]flowrecord.Record) error) error {
	return e.walk(stepsAhead, nil, visit)
}

// walk is Walk with so many steps of a worker before each visit. If wanted is not nil,
// only the slots that it accepts are copied.
func (e engineFlows) walk(steps int, wanted func(*Pipeline, uint32) bool, visit func([]flowrecord.Record) error) error {
	const slotsAtOnce = 8 * flowsPerCall
	records := make([]flowrecord.Record, steps*flowsPerCall)
	for slot, end := uint32(0), uint32(e.tables.Flows.Cap()); slot < end; {
		n, taken := 0, 0
		err := e.runOnWorkerInSteps(func(p *Pipeline) bool {
			slot = p.flows.NextSlot(slot)
			for last, full := min(slot+slotsAtOnce, end), n+flowsPerCall; slot < last && n < full; slot++ {
				if wanted != nil && !wanted(p, slot) {
					continue
				}
				if found := p.saver.saveSlot(&records[n], slot); found {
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
	return e.changed(e.tables.occupancy.changes, nil, visit)
}

func (e engineFlows) changed(slots, finalEnds []atomic.Uint64, visit func([]flowrecord.Record) error) error {
	batch := make([]flowrecord.Record, 0, flowsPerCall)
	for word := 0; word < len(slots); batch = batch[:0] {
		for ; word < len(slots) && len(batch)+64 <= flowsPerCall; word++ {
			if slots[word].Load() == 0 {
				continue
			}
			set, final := slots[word].Swap(0), uint64(0)
			if finalEnds != nil {
				final = finalEnds[word].And(^set)
			}
			for ; set != 0; set &= set - 1 {
				bit := bits.TrailingZeros64(set)
				batch = append(batch, flowrecord.Record{Slot: uint32(word*64 + bit), EndIsFinal: final>>bit&1 != 0})
			}
		}
		if len(batch) == 0 {
			break
		}
		err := e.runOnWorker(func(p *Pipeline) { p.saver.saveSlots(batch) })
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

func (e engineFlows) Restore(records []flowrecord.Record, age time.Duration, count *flowrecord.RestoreStats) error {
	for ; len(records) > 0; records = records[min(len(records), flowsPerCall):] {
		if err := e.runOnWorker(func(p *Pipeline) { p.Restore(records[:min(len(records), flowsPerCall)], age, count) }); err != nil {
			return err
		}
	}
	return nil
}
