package conntrack

import (
	"sync/atomic"

	"example.com/fwd/internal/sys/spin"
)

// Lane is one worker's part of the table, through which it adds and expires flows. No
// other goroutine may call its methods. A lane uses its own range of entries before it
// takes from the others, so workers seldom write to the same cache line.
type Lane struct {
	table      *Table
	first, end uint32

	mutex     spin.Mutex    // guards freeList, and changes to neverUsed and used
	freeList  uint32        // the latest entry given back, or noEntry
	neverUsed atomic.Uint32 // the first entry never handed out
	used      atomic.Uint32
	_         [cacheLine]byte

	// An evicted flow's entry is reserved for the flow that it made room for. Meanwhile
	// it still counts as used in the lane that it belongs to.
	victim   uint32
	reserved atomic.Uint32
	lender   int // the lane that last had room when this one had none

	sweepAt      uint32
	clockHand    uint32 // where the search for a victim goes on
	failedAt     uint32 // the tick of the latest failed searches
	failedSearch int
	_            [cacheLine]byte
}

const noEntry = ^uint32(0)

// sharedCounters are the few words that all lanes write, each in its own cache line.
type sharedCounters struct {
	withRoom atomic.Int32 // how many lanes have a free entry
	_        [cacheLine - 4]byte
	ranges   atomic.Uint64 // how many ranges of entries were handed out to search for victims
	_        [cacheLine - 8]byte
}

func (t *Table) divide(lanes int) {
	capacity := uint32(t.Cap())
	t.laneSize = (capacity + uint32(lanes) - 1) / uint32(lanes)
	t.lanes, t.shared = make([]Lane, lanes), new(sharedCounters)
	for i := range t.lanes {
		l := &t.lanes[i]
		l.table, l.freeList, l.victim, l.lender = t, noEntry, noEntry, i
		l.reserved.Store(noEntry)
		l.first = min(uint32(i)*t.laneSize, capacity)
		l.end = min(l.first+t.laneSize, capacity)
		l.sweepAt, l.clockHand = l.first, l.first
		l.neverUsed.Store(l.first)
		if l.hasRoom() {
			t.shared.withRoom.Add(1)
		}
	}
}

// Lane returns the lane of a worker, counted from 0.
func (t *Table) Lane(worker int) *Lane { return &t.lanes[worker] }

// Outcome is the result of Insert.
type Outcome uint8

const (
	// Inserted means that the flow is in the table.
	Inserted Outcome = iota
	// Exists means that another flow has the key.
	Exists
	// ReplyTaken means that another flow has the reply key.
	ReplyTaken
	// Full means that there is no room; see Victim.
	Full
	// Invalid means that the two keys differ in family or protocol, or that the
	// protocol's number is above 127.
	Invalid
)

// Insert adds a flow and returns it locked, in state Fresh. The caller must
// track its first packet and Refresh it. The hash is that of key; reply is nil unless the
// flow is translated. The two numbers are stored for the caller; backend
// must be below 1<<24.
func (l *Lane) Insert(key *Key, hash uint64, reply *Key, service uint16, backend uint32) (Flow, Outcome) {
	if key.Proto&ipv6Bit != 0 || reply != nil && (reply.Proto != key.Proto || reply.Src.Is4() != key.Src.Is4()) {
		return Flow{}, Invalid
	}
	t, ref := l.table, l.reserved.Load()
	l.victim = noEntry
	spin.Release(&l.reserved, noEntry)
	for ref == noEntry {
		lane := l.withRoom()
		if lane == nil {
			return Flow{}, Full
		}
		ref = lane.allocate()
	}
	flow := t.lock(ref)
	r := flow.entry
	r.setKey(key)
	r.service, r.backend[0], r.backend[1], r.backend[2] = service, byte(backend), byte(backend>>8), byte(backend>>16)
	r.notes, r.client = 0, sequence{}
	r.status, flow.lockWord = uint8(Fresh), inUse
	outcome := t.link(FromClient, key, hash, ref)
	if outcome == Inserted && reply != nil {
		outcome = t.linkReply(&flow, reply)
		if outcome != Inserted {
			t.indexes[FromClient].unlink(hash, ref)
		}
	}
	if outcome != Inserted {
		t.freeAndUnlock(&flow)
		return Flow{}, outcome
	}
	return flow, Inserted
}

func (t *Table) linkReply(flow *Flow, reply *Key) Outcome {
	flow.setReplyKey(reply)
	outcome := t.link(FromBackend, reply, t.Hash(reply), flow.ref)
	if outcome == Exists {
		return ReplyTaken
	}
	return outcome
}

// HasRoom reports whether Insert is likely to find a free entry, in any lane.
func (l *Lane) HasRoom() bool { return l.reserved.Load() != noEntry || l.withRoom() != nil }

func (l *Lane) withRoom() *Lane {
	if l.hasRoom() {
		return l
	}
	if l.table.shared.withRoom.Load() == 0 {
		return nil
	}
	for range l.table.lanes {
		if other := &l.table.lanes[l.lender]; other.hasRoom() {
			return other
		}
		l.lender = (l.lender + 1) % len(l.table.lanes)
	}
	return nil
}

func (l *Lane) hasRoom() bool { return l.used.Load() != l.end-l.first }

// allocate hands out an entry of the lane, or noEntry.
func (l *Lane) allocate() uint32 {
	l.mutex.Lock()
	ref := l.freeList
	switch {
	case ref != noEntry:
		l.freeList = l.table.entries.Items[ref].client.next
	case l.neverUsed.Load() < l.end:
		ref = l.neverUsed.Load()
		spin.Release(&l.neverUsed, ref+1)
	default:
		l.mutex.Unlock()
		return noEntry
	}
	spin.Release(&l.used, l.used.Load()+1)
	if !l.hasRoom() {
		l.table.shared.withRoom.Add(-1)
	}
	l.mutex.Unlock()
	return ref
}

func (l *Lane) release(ref uint32) {
	l.mutex.Lock()
	if !l.hasRoom() {
		l.table.shared.withRoom.Add(1)
	}
	l.table.entries.Items[ref].client.next, l.freeList = l.freeList, ref
	spin.Release(&l.used, l.used.Load()-1)
	l.mutex.Unlock()
}
