package trace

import (
	"bytes"
	"cmp"
	"slices"
	"sync/atomic"

	"example.com/fwd/internal/wire/packet"
)

const (
	// MaxSnapLength is the size of the longest frame.
	MaxSnapLength = packet.MaxSize + packet.EthernetSize + packet.VLANTagSize
	// A ring has room for ringBytes of packets, within these numbers of them.
	ringBytes          = 4 << 20
	minSlots, maxSlots = 128, 4096
)

// Options say what a Tap keeps.
type Options struct {
	// Filter must match at least one packet of an entry.
	Filter    Filter
	DropsOnly bool
	// SnapLength is how many of each packet's bytes are copied.
	SnapLength int
}

// Tap is one trace: a bounded queue from each worker to one reader.
type Tap struct {
	Lanes []*Lane
}

// NewTap makes a tap with a ring for each worker.
func NewTap(options Options, workers int) *Tap {
	t, snap := &Tap{}, options.SnapLength
	for range workers {
		r := &Lane{Options: options, slots: make([]slot, min(max(ringBytes/max(snap, 1), minSlots), maxSlots))}
		arena := make([]byte, len(r.slots)*snap)
		for i := range r.slots {
			r.slots[i].Bytes = arena[i*snap : i*snap : (i+1)*snap]
		}
		t.Lanes = append(t.Lanes, r)
	}
	return t
}

// Take empties the rings, and returns their entries oldest first. lost counts all the entries so
// far that matched but did not fit.
func (t *Tap) Take() (entries []Entry, lost uint64) {
	for worker, r := range t.Lanes {
		at, end := r.taken.Load(), r.committed.Load()
		for at < end {
			first := r.slot(at)
			entry := Entry{first.outcome, worker, make([]Packet, first.packets)}
			for i := range entry.Packets {
				p := r.slot(at).Packet
				p.Bytes = bytes.Clone(p.Bytes)
				entry.Packets[i] = p
				at++
			}
			entries = append(entries, entry)
		}
		r.taken.Store(at)
		lost += r.lost.Load()
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(a.At, b.At) })
	return entries, lost
}

// Ring is one worker's queue in a Tap. The worker calls Add for each packet of an entry, and then
// End.
type Lane struct {
	Options
	slots                  []slot
	committed, taken, lost atomic.Uint64

	// The entry being built.
	added             uint64
	matched, overflow bool
}

type slot struct {
	Packet
	// Set in an entry's first slot.
	outcome Outcome
	packets uint64
}

func (r *Lane) slot(at uint64) *slot { return &r.slots[at%uint64(len(r.slots))] }

// Add copies a packet.
func (r *Lane) Add(p *Packet) {
	r.matched = r.matched || r.Filter.Match(&p.Header)
	at := r.committed.Load() + r.added
	r.added++
	if r.overflow || at-r.taken.Load() >= uint64(len(r.slots)) {
		r.overflow = true
		return
	}
	s := r.slot(at)
	kept := s.Bytes[:min(len(p.Bytes), cap(s.Bytes))]
	copy(kept, p.Bytes)
	s.Header, s.Direction, s.Port, s.Peer, s.Size, s.Bytes = p.Header, p.Direction, p.Port, p.Peer, p.Size, kept
}

// Retract removes the packet that was added last, because it could not be sent after all.
func (r *Lane) Retract() { r.added-- }

// End hands the entry to the reader, if the options select it.
func (r *Lane) End(outcome Outcome) {
	switch {
	case !r.matched || r.added == 0 || r.DropsOnly && outcome.Drop == 0:
	case r.overflow:
		r.lost.Add(1)
	default:
		first := r.slot(r.committed.Load())
		first.outcome, first.packets = outcome, r.added
		r.committed.Add(r.added)
	}
	r.added, r.matched, r.overflow = 0, false, false
}

// MatchesFlow reports whether the trace selects ordinary forwarded packets with this tuple. Such a
// flow must stay out of the flow cache, or the workers would not see them.
func (r *Lane) Follows(t *packet.Tuple) bool {
	h := Header{Tuple: *t, Parsed: true}
	if t.Proto != packet.TCP && t.Proto != packet.UDP {
		h.Class = packet.Other
	}
	return !r.DropsOnly && r.Filter.Match(&h)
}
