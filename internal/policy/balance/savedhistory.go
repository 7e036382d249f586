package balance

import (
	"encoding/binary"
	"errors"
	"time"
)

// SavedHistory is a History for another process or node. It names backends as Choice.Name does.
// It is a stored format.
type SavedHistory struct {
	Size     int           `json:"size"`
	BySource bool          `json:"by_source,omitempty"`
	Owners   []savedOwner  `json:"owners,omitempty"` // what the table is built from
	Moves    []savedMove   `json:"moves,omitempty"`
	Former   *SavedHistory `json:"former,omitempty"`
}

type savedOwner struct {
	Name   string `json:"name"`
	Weight uint32 `json:"weight"`
}

type savedMove struct {
	Earlier string    `json:"earlier,omitempty"` // empty for the pinned slots
	Until   time.Time `json:"until,omitzero"`
	// Slots has the distance of each slot from the one before, as varints.
	Slots []byte `json:"slots"`
}

// Save returns the same value each time, which the caller must not change. It accepts a nil History.
func (h *History) Save(nameOf func(backend uint32) string) *SavedHistory {
	if h == nil {
		return nil
	}
	h.saveOnce.Do(func() {
		h.saved = &SavedHistory{Size: h.size, BySource: h.bySource, Former: h.former.Save(nameOf)}
		for i := 0; h.picker != nil && i < len(h.picker.backends); i++ {
			h.saved.Owners = append(h.saved.Owners, savedOwner(h.picker.backends[i]))
		}
		moves, last := make([]savedMove, len(h.moves)), make([]int, len(h.moves))
		for slot, state := range h.slots {
			if state != settled {
				moves[state].Slots, last[state] = binary.AppendUvarint(moves[state].Slots, uint64(slot-last[state])), slot
			}
		}
		for state, m := range moves {
			if state > pinned {
				m.Earlier, m.Until = nameOf(h.moves[state].earlier), h.moves[state].until
			}
			if m.Slots != nil {
				h.saved.Moves = append(h.saved.Moves, m)
			}
		}
	})
	return h.saved
}

// Backends lists every name that Restore will ask for.
func (s *SavedHistory) Backends() (names []string) {
	for ; s != nil; s = s.Former {
		for _, owner := range s.Owners {
			names = append(names, owner.Name)
		}
		for _, m := range s.Moves {
			names = append(names, m.Earlier)
		}
	}
	return names
}

// Restorer has what the process knows that restores a History.
type Restorer struct {
	// IDOf returns Nobody for a backend that is not known.
	IDOf func(name string) uint32
	// Deadline converts a time by the saving host's clock.
	Deadline func(time.Time) time.Time
	// Like is a picker whose table may be the same, and need then not be built again.
	Like *Picker
}

const maxTableSize = 1 << 24

var errDamagedHistory = errors.New("the record of earlier owners is damaged")

// Restore returns a History whose picker is fit only for Next to replace.
func (r Restorer) Restore(s *SavedHistory) (h *History, err error) {
	if s == nil || s.Size < 1 || s.Size > maxTableSize {
		return nil, errDamagedHistory
	}
	spec := Spec{Policy: PolicyMaglev, TableSize: s.Size}
	if s.BySource {
		spec.Policy = PolicySourceHash
	}
	if r.Like != nil {
		spec.Ready = r.Like.Tables
	}
	for _, owner := range s.Owners {
		spec.Choices = append(spec.Choices, Choice{ID: r.IDOf(owner.Name), Name: owner.Name, Weight: owner.Weight, Load: new(Load)})
	}
	h = NewHistory(NewPicker(spec, nil))
	if s.Former != nil {
		h.former, err = r.Restore(s.Former)
	}
	for _, m := range s.Moves {
		state := uint32(pinned)
		if id := r.IDOf(m.Earlier); id != Nobody {
			state, h.moves = uint32(len(h.moves)), append(h.moves, move{id, r.Deadline(m.Until)})
		}
		for rest, slot := m.Slots, 0; len(rest) > 0; {
			step, size := binary.Uvarint(rest)
			if size <= 0 || step >= uint64(h.size-slot) || h.stateOf(slot+int(step)) != settled {
				return nil, errDamagedHistory
			}
			rest, slot = rest[size:], slot+int(step)
			h.set(slot, state)
		}
	}
	if h.size != s.Size || err != nil {
		return nil, errDamagedHistory
	}
	return h, nil
}
