package conntrack

import (
	"time"
	"unsafe"

	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/flowstate"
)

// Slot is the flow's place in the table, below Cap, for as long as it lives.
func (f *Flow) Slot() uint32 { return f.ref }

// PrefetchSlot starts loading what At will return.
func (t *Table) PrefetchSlot(slot uint32) { prefetch.Line(unsafe.Pointer(&t.entries.Items[slot])) }

// At returns the flow in a slot, locked, if there is one.
func (t *Table) At(slot uint32) (Flow, bool) {
	if t.entries.Items[slot].lockWord.Load()&inUse == 0 {
		return Flow{}, false
	}
	flow := t.lock(slot)
	if flow.lockWord&inUse == 0 {
		flow.Unlock()
		return Flow{}, false
	}
	return flow, true
}

// NextSlot returns the first slot from this one on that has ever held a flow,
// or Cap if there is none.
func (t *Table) NextSlot(slot uint32) uint32 {
	for int(slot) < t.Cap() {
		lane := &t.lanes[slot/t.laneSize]
		if slot < lane.neverUsed.Load() {
			break
		}
		slot = lane.end
	}
	return slot
}

// Save copies the flow to s.
func (f *Flow) Save(s *flowstate.Saved, now time.Duration) {
	r := f.entry
	s.Key, s.Service, s.Backend, s.State, s.Translated = f.Key(), r.service, f.Backend(), f.State(), f.Translated()
	s.Sides[FromClient] = flowstate.Side{Next: r.client.next, Ack: r.client.ack, FIN: r.status&clientFIN != 0}
	s.Remaining = time.Duration(max(int32(f.lockWord&^(inUse|locked)-ticks(now)&^(inUse|locked)), 0)) << tickShift
	if s.Translated {
		s.Reply, s.Edits = f.ReplyKey(), f.translation().edits
		s.Sides[FromBackend] = flowstate.Side{Next: f.backendSide().next, Ack: f.backendSide().ack, FIN: r.status&backendFIN != 0}
	} else {
		s.Reply, s.Edits, s.Sides[FromBackend] = Key{}, flowstate.Edits{}, flowstate.Side{}
	}
}

// Restore is Insert for a saved flow, whose key has this hash. The flow is
// returned locked, and needs nothing more.
func (l *Lane) Restore(s *flowstate.Saved, hash uint64, now time.Duration) (Flow, Outcome) {
	var reply *Key
	if s.Translated {
		reply = &s.Reply
	}
	flow, outcome := l.Insert(&s.Key, hash, reply, s.Service, s.Backend)
	if outcome != Inserted {
		return flow, outcome
	}
	flow.Overwrite(s, now)
	return flow, Inserted
}

// Overwrite gives the flow the state and the deadline of a saved one with the same keys.
func (f *Flow) Overwrite(s *flowstate.Saved, now time.Duration) {
	client, backend := s.Sides[FromClient], s.Sides[FromBackend]
	f.entry.status &^= clientFIN | backendFIN
	f.setState(s.State & stateMask)
	f.expireAt(now + s.Remaining)
	f.entry.client = sequence{client.Next, client.Ack}
	if client.FIN {
		f.entry.status |= clientFIN
	}
	if s.Translated {
		*f.backendSide(), f.translation().edits = sequence{backend.Next, backend.Ack}, s.Edits
		if backend.FIN {
			f.entry.status |= backendFIN
		}
	}
}
