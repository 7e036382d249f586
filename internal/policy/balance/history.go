package balance

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/maglev"
)

// History is a picker, with what its earlier tables still mean to connections that have no flow.
// Each slot of the Maglev table is in one of three states:
//
//   - settled: the slot's owner has all its connections.
//   - moved: those without a flow are at an earlier owner, so each new one needs a flow.
//   - pinned: those without a flow are at the owner, but some flows may lead elsewhere.
//
// A History never changes. Next and the methods in settle.go make its successors.
type History struct {
	picker   *Picker
	size     int
	bySource bool

	slots     []uint32 // indexes into moves; nil if all are settled
	moves     []move
	unsettled int
	// former is a table of another size or policy. Its earlier owners come first.
	former *History

	// relied is set once a connection has gone to an earlier owner and may have got no flow.
	relied   atomic.Bool
	saveOnce sync.Once
	saved    *SavedHistory
}

// Nobody stands for no backend.
const Nobody = math.MaxUint32

type move struct {
	earlier uint32
	until   time.Time // by then each of its connections has sent a packet, or has timed out
}

// The first two of a History's moves.
const settled, pinned = 0, 1

// NewHistory has all slots settled.
func NewHistory(p *Picker) *History {
	h := &History{picker: p, size: 1, moves: []move{settled: {earlier: Nobody}, pinned: {earlier: Nobody}}}
	if p != nil {
		h.size, h.bySource = p.tableSize, p.policy == bySource
	}
	if p.Len() > 1 { // a single backend has no table, but keeps the size
		h.size = p.Len()
	}
	return h
}

// Place is where a History puts a connection.
type Place struct {
	Slot    int
	Settled bool
	Owner   uint32 // or Nobody
	Earlier uint32 // Nobody unless the slot has moved
}

// Lookup accepts a nil History, in which nothing has moved.
func (h *History) Lookup(r *Request) Place {
	if h == nil {
		return Place{Owner: Nobody, Earlier: Nobody}
	}
	hash := r.FlowHash
	if h.bySource {
		hash = maglev.SourceHash(r.Source)
	}
	slot := int(scale(hash, uint64(h.size)))
	state := h.stateOf(slot)
	place := Place{slot, state == settled, h.picker.ownerOf(hash), h.moves[state].earlier}
	if h.former != nil {
		if earlier := h.former.Lookup(r).Earlier; earlier != Nobody {
			place.Earlier = earlier
		}
	}
	return place
}

// Rely keeps the earlier owners for another idle timeout. Workers call it.
func (h *History) Rely() {
	for ; h != nil && !h.relied.Load(); h = h.former {
		h.relied.Store(true)
	}
}

func (h *History) stateOf(slot int) uint32 {
	if h.slots == nil {
		return settled
	}
	return h.slots[slot]
}

func (p *Picker) ownerOf(hash uint64) uint32 {
	if p == nil || len(p.members) == 0 {
		return Nobody
	}
	return p.members[p.table.Lookup(hash)].id
}

// middleOf returns a hash of a slot.
func middleOf(slot, size int) uint64 {
	width := math.MaxUint64 / uint64(size)
	return uint64(slot)*width + width/2
}

// Len is the size of the Maglev table, or 0 without backends.
func (p *Picker) Len() (slots int) {
	if p != nil && len(p.members) > 0 {
		_, slots = p.table.Slot(0)
	}
	return slots
}

// Untracked returns a slot's backend, for a copy of the table.
func (p *Picker) Untracked(slot int) (backend uint32, unsettled bool) {
	return p.ownerOf(middleOf(slot, p.Len())), false
}

// Len is the number of slots.
func (h *History) Len() int { return h.size }

// Untracked returns the backend of a slot's connections that have no flow, for a copy of the table.
func (h *History) Untracked(slot int) (backend uint32, unsettled bool) {
	state := h.stateOf(slot)
	switch earlier := h.moves[state].earlier; {
	case h.former != nil:
		return Nobody, true
	case earlier != Nobody:
		return earlier, true
	}
	return h.picker.ownerOf(middleOf(slot, h.size)), state != settled
}

// Unsettled counts the slots that are moved or pinned. It accepts a nil History.
func (h *History) Unsettled() int {
	if h == nil {
		return 0
	}
	return h.unsettled
}

// EarlierOwners yields the backends that may have connections without a flow. Some may repeat.
func (h *History) EarlierOwners(yield func(uint32) bool) {
	for ; h != nil; h = h.former {
		for _, m := range h.moves[pinned+1:] {
			if !yield(m.earlier) {
				return
			}
		}
	}
}

// Moment is what a History needs to know to move on.
type Moment struct {
	Now time.Time
	// Hold is the longest idle timeout of the connections.
	Hold time.Duration
	// Keeps reports whether a backend may go on with its connections.
	Keeps func(backend uint32) bool
}

// deadline has some slack, so that steady reliance needs a new History only now and then.
func (m Moment) deadline() time.Time { return m.Now.Add(m.Hold + max(m.Hold/16, time.Second)) }

// Due reports whether time alone calls for Next. It accepts a nil History.
func (h *History) Due(now time.Time, hold time.Duration) bool {
	if h == nil {
		return false
	}
	horizon := now
	if h.relied.Load() {
		horizon = now.Add(hold)
	}
	return h.former.Due(now, hold) || slices.ContainsFunc(h.moves[pinned+1:], func(m move) bool { return !horizon.Before(m.until) })
}

// Next returns the History that follows when p is the picker, or h itself if nothing changes.
func (h *History) Next(p *Picker, at Moment) *History {
	next := NewHistory(p)
	if p == nil {
		next.size, next.bySource = h.size, h.bySource
	} else if next.size != h.size || next.bySource != h.bySource {
		next = next.PinAll()
		next.former = h.Retire(at)
		return next
	}
	next.former = h.former.Retire(at)
	lost := func(m move) bool { return !at.Keeps(m.earlier) }
	if p == h.picker && next.former == h.former && !h.Due(at.Now, at.Hold) && !slices.ContainsFunc(h.moves[pinned+1:], lost) {
		return h
	}
	next.follow(h, at)
	return next
}

// Retire is Next for a table that gives way to none. It returns nil once no earlier owner is left,
// and accepts a nil History.
func (h *History) Retire(at Moment) *History {
	if h == nil {
		return nil
	}
	h = h.Next(nil, at)
	if len(h.moves) > pinned+1 {
		return h
	}
	return h.former
}

func (h *History) follow(previous *History, at Moment) {
	live, fresh, relied := slices.Clone(previous.moves), at.deadline(), previous.relied.Load()
	for i := pinned + 1; i < len(live); i++ {
		if m := &live[i]; !at.Keeps(m.earlier) || !relied && !at.Now.Before(m.until) {
			m.earlier = Nobody
		} else if relied {
			m.until = fresh
		}
	}
	states := map[move]uint32{}
	for slot := range h.size {
		hash, state := middleOf(slot, h.size), previous.stateOf(slot)
		was, owner, m := previous.picker.ownerOf(hash), h.picker.ownerOf(hash), live[state]
		// A slot that moves again keeps its oldest owner, since all later connections have flows.
		if m.earlier == Nobody && was != owner && was != Nobody && at.Keeps(was) {
			m = move{was, fresh}
		}
		if m.earlier != Nobody && m.earlier != owner {
			if states[m] == settled {
				states[m], h.moves = uint32(len(h.moves)), append(h.moves, m)
			}
			h.set(slot, states[m])
		} else if state != settled {
			h.set(slot, pinned)
		}
	}
}

// set is for a History that is not yet in use, and a slot that is settled in it.
func (h *History) set(slot int, state uint32) {
	if h.slots == nil {
		h.slots = make([]uint32, h.size)
	}
	h.slots[slot] = state
	h.unsettled++
}
