package balance

import "slices"

// Only the flow table can tell which slots have flows that do not lead to their owner. These
// methods take its findings. Each returns h itself if nothing changes.

// withStates returns h with each slot's state passed through change.
func (h *History) withStates(change func(slot int, state uint32) uint32) *History {
	next := &History{picker: h.picker, size: h.size, bySource: h.bySource, moves: h.moves, former: h.former}
	for slot := range h.size {
		if state := change(slot, h.stateOf(slot)); state != settled {
			next.set(slot, state)
		}
	}
	if next.unsettled == h.unsettled {
		return h
	}
	next.relied.Store(h.relied.Load())
	return next
}

// PinAll is for when any slot may have such flows.
func (h *History) PinAll() *History { return h.Pin(func(int) bool { return true }) }

// Pin pins the settled slots that have such flows.
func (h *History) Pin(hasStrays func(slot int) bool) *History {
	return h.withStates(func(slot int, state uint32) uint32 {
		if state == settled && hasStrays(slot) {
			return pinned
		}
		return state
	})
}

// MaySettle reports whether it is worth looking at the flows.
func (h *History) MaySettle() bool { return h.former == nil && slices.Contains(h.slots, pinned) }

// Settle settles the pinned slots in which no such flows were found by a search that began
// under an earlier History.
func (h *History) Settle(searched *History, hasStrays func(slot int) bool) *History {
	if h.picker != searched.picker || h.former != nil || searched.former != nil {
		return h
	}
	return h.withStates(func(slot int, state uint32) uint32 {
		if state == pinned && searched.stateOf(slot) == pinned && !hasStrays(slot) {
			return settled
		}
		return state
	})
}
