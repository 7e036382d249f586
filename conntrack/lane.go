package conntrack

import (
	"sync/atomic"

	"example.com/fwd/internal/spin"
)

// Lane is one worker's way to add and expire flows; no other goroutine may
// call its methods. Each lane fills its own stretch of records before it takes
// from the others, so workers seldom write to the same cache line.
type Lane struct {
	table      *Table
	first, end uint32

	mutex spin.Mutex    // guards free, and changes to fresh and used
	free  uint32        // the latest record given back, or noRecord
	fresh atomic.Uint32 // the first record never handed out
	used  atomic.Uint32

	sweepAt      uint32
	hand         uint32 // where the search for a victim goes on
	failedAt     uint32 // the stamp of the latest failed searches
	failedSearch int
	_            [cacheLine]byte
}

const noRecord = ^uint32(0)

func (t *Table) divide(lanes int) {
	capacity := uint32(t.Cap())
	t.laneSize = (capacity + uint32(lanes) - 1) / uint32(lanes)
	t.lanes = make([]Lane, lanes)
	for i := range t.lanes {
		l := &t.lanes[i]
		l.table, l.free = t, noRecord
		l.first = min(uint32(i)*t.laneSize, capacity)
		l.end = min(l.first+t.laneSize, capacity)
		l.sweepAt, l.hand = l.first, l.first
		l.fresh.Store(l.first)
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
)

// Insert adds a flow and returns it locked, in state Fresh. The caller must
// track its first packet and Refresh it. The hash is that of key; reply is nil unless the
// flow is translated. The two numbers are stored for the caller; backend
// must be below 1<<24.
func (l *Lane) Insert(key *Key, hash uint64, reply *Key, service uint16, backend uint32) (Flow, Outcome) {
	t := l.table
	ref := l.take()
	for i := 0; ref == noRecord && i < len(t.lanes); i++ {
		ref = t.lanes[i].take()
	}
	if ref == noRecord {
		return Flow{}, Full
	}
	flow := t.lock(ref)
	r := flow.record
	r.src, r.dst, r.ports, r.protocol = key.Src, key.Dst, portsOf(key), key.Proto
	r.service, r.backend = service, [3]byte{byte(backend), byte(backend >> 8), byte(backend >> 16)}
	r.notes, r.client = 0, sequence{}
	r.status, flow.word = uint8(Fresh), inUse
	outcome := t.indexes[FromClient].link(hash, ref, func(other uint32) bool { return t.records.Items[other].is(key) })
	if outcome == Inserted && reply != nil {
		if outcome = t.linkReply(&flow, reply); outcome != Inserted {
			t.indexes[FromClient].unlink(hash, ref)
		}
	}
	if outcome != Inserted {
		t.discard(&flow)
		return Flow{}, outcome
	}
	return flow, Inserted
}

func (t *Table) linkReply(flow *Flow, reply *Key) Outcome {
	flow.record.status |= translated
	*flow.nat = translation{src: reply.Src, dst: reply.Dst, ports: portsOf(reply)}
	outcome := t.indexes[FromBackend].link(t.Hash(reply), flow.ref, func(other uint32) bool {
		return t.translations.Items[other].is(reply) && t.records.Items[other].protocol == reply.Proto
	})
	if outcome == Exists {
		return ReplyTaken
	}
	return outcome
}

// take hands out a record of the lane, or noRecord.
func (l *Lane) take() uint32 {
	if l.used.Load() == l.end-l.first {
		return noRecord
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	ref := l.free
	switch {
	case ref != noRecord:
		l.free = l.table.records.Items[ref].client.next
	case l.fresh.Load() < l.end:
		ref = l.fresh.Load()
		spin.Release(&l.fresh, ref+1)
	default:
		return noRecord
	}
	spin.Release(&l.used, l.used.Load()+1)
	return ref
}

func (l *Lane) put(ref uint32) {
	l.mutex.Lock()
	l.table.records.Items[ref].client.next, l.free = l.free, ref
	spin.Release(&l.used, l.used.Load()-1)
	l.mutex.Unlock()
}
