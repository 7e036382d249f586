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
	// A lane has room for laneBytes of packets, within these numbers of them.
	laneBytes          = 4 << 20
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

// NewTap makes a tap with a lane for each worker.
func NewTap(options Options, workers int) *Tap {
	t, snap := &Tap{}, options.SnapLength
	for range workers {
		l := &Lane{Options: options, slots: make([]slot, min(max(laneBytes/max(snap, 1), minSlots), maxSlots))}
		arena := make([]byte, len(l.slots)*snap)
		for i := range l.slots {
			l.slots[i].Bytes = arena[i*snap : i*snap : (i+1)*snap]
		}
		t.Lanes = append(t.Lanes, l)
	}
	return t
}

// Take empties the lanes, and returns their entries oldest first. lost counts all the entries so
// far that matched but did not fit.
func (t *Tap) Take() (entries []Entry, lost uint64) {
	for worker, l := range t.Lanes {
		at, end := l.taken.Load(), l.committed.Load()
		for at < end {
			first := l.slot(at)
			entry := Entry{first.outcome, worker, make([]Packet, first.packets)}
			for i := range entry.Packets {
				p := l.slot(at).Packet
				p.Bytes = bytes.Clone(p.Bytes)
				entry.Packets[i] = p
				at++
			}
			entries = append(entries, entry)
		}
		l.taken.Store(at)
		lost += l.lost.Load()
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(a.At, b.At) })
	return entries, lost
}

// Lane is one worker's queue in a Tap. The worker calls Add for each packet of an entry, and then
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

func (l *Lane) slot(at uint64) *slot { return &l.slots[at%uint64(len(l.slots))] }

// Add copies a packet.
func (l *Lane) Add(p *Packet) {
	l.matched = l.matched || l.Filter.Match(&p.Header)
	at := l.committed.Load() + l.added
	l.added++
	if l.overflow || at-l.taken.Load() >= uint64(len(l.slots)) {
		l.overflow = true
		return
	}
	s := l.slot(at)
	kept := s.Bytes[:min(len(p.Bytes), cap(s.Bytes))]
	copy(kept, p.Bytes)
	s.Header, s.Direction, s.Port, s.Peer, s.Size, s.Bytes = p.Header, p.Direction, p.Port, p.Peer, p.Size, kept
}

// Retract removes the packet that was added last, because it could not be sent after all.
func (l *Lane) Retract() { l.added-- }

// End hands the entry to the reader, if the options select it.
func (l *Lane) End(outcome Outcome) {
	switch {
	case !l.matched || l.added == 0 || l.DropsOnly && outcome.Drop == 0:
	case l.overflow:
		l.lost.Add(1)
	default:
		first := l.slot(l.committed.Load())
		first.outcome, first.packets = outcome, l.added
		l.committed.Add(l.added)
	}
	l.added, l.matched, l.overflow = 0, false, false
}

// MatchesFlow reports whether the trace selects ordinary forwarded packets with this tuple. Such a
// flow must stay out of the flow cache, or the workers would not see them.
func (l *Lane) MatchesFlow(t *packet.Tuple) bool {
	h := Header{Tuple: *t, Parsed: true}
	if t.Proto != packet.TCP && t.Proto != packet.UDP {
		h.Class = packet.Other
	}
	return !l.DropsOnly && l.Filter.Match(&h)
}
