// Package reassembly puts IP fragments back together in fixed memory, so that
// the pipeline sees whole datagrams, ports and all.
package reassembly

import (
	"bytes"
	"hash/maphash"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/sys/spin"
	"example.com/fwd/internal/wire/packet"
)

const (
	// Timeout is how long a datagram waits for its missing fragments.
	Timeout = 2 * time.Second
	// Capacity is how many datagrams can be waiting.
	Capacity = buckets * bucketSize

	buckets    = 128
	bucketSize = 8
	maxHeaders = 256
	unit       = 8 // fragment offsets are multiples of this
)

type key struct {
	src, dst packet.Addr
	id       uint32
	proto    uint32
}

type datagram struct {
	key        key
	started    time.Duration
	inUse      bool
	overlapped bool // later fragments are refused too
	sawCE      bool
	sawNotECT  bool
	fragments  int
	received   int // bytes
	maxEnd     int
	size       int // 0 until the last fragment has arrived
	largest    int // the size of the largest fragment
	headerLen  int // 0 until the first fragment has arrived
}

type contents struct {
	have    [(packet.MaxSize + 1) / unit / 64]uint64 // a bit for each unit of data received
	headers [maxHeaders]byte
	data    [packet.MaxSize + 1]byte
}

type bucket struct {
	spin.Mutex // guards datagrams, and their entries in Table.contents
	datagrams  [bucketSize]datagram
}

// Table holds incomplete datagrams. Workers share it, because a datagram's
// fragments may arrive on different queues.
type Table struct {
	seed     maphash.Seed
	waiting  atomic.Int32
	buckets  [buckets]bucket
	contents offheap.Array[contents]
}

// New makes an empty table. Its memory, 65 MiB at most, is committed as it is used.
func New() (*Table, error) {
	memory, err := offheap.New[contents](Capacity)
	return &Table{seed: maphash.MakeSeed(), contents: memory}, err
}

// Close frees the table's memory.
func (t *Table) Close() { t.contents.Free() }

// Outcome is what became of a fragment.
type Outcome uint8

// The outcomes of Add.
const (
	Incomplete Outcome = iota
	Complete
	Duplicate
	Overlap
	Invalid
)

// Result is the answer of Add.
type Result struct {
	Outcome Outcome
	// Fragments is how many fragments the outcome applies to, including this one.
	Fragments int
	// Evicted is how many fragments of another datagram were dropped to make room.
	Evicted int
	// Largest is the size of a Complete datagram's largest fragment.
	Largest int
}

// Add takes a copy of a fragment. If it is the last one missing, whole becomes
// the datagram; its buffer must have packet.BufferSize bytes.
func (t *Table) Add(fragment, whole *packet.Packet, now time.Duration) Result {
	info, data := fragment.FragmentInfo(), fragment.Transport()
	headers := fragment.Buf[fragment.Net:fragment.Trans]
	if len(data) == 0 || info.More && len(data)%unit != 0 || info.Offset+len(data) > packet.MaxSize || len(headers) > maxHeaders {
		return Result{Outcome: Invalid, Fragments: 1}
	}
	k := key{src: fragment.Src, dst: fragment.Dst, id: info.ID}
	if fragment.Is4() { // IPv6 fragments may disagree on the protocol (RFC 8200, section 4.5)
		k.proto = uint32(fragment.Proto)
	}
	number := maphash.Comparable(t.seed, k) % buckets
	b := &t.buckets[number]
	b.Lock()
	defer b.Unlock()

	slot := b.chooseLocked(k)
	d, c := &b.datagrams[slot], &t.contents.Items[int(number)*bucketSize+slot]
	result := Result{Fragments: 1}
	if !d.inUse || d.key != k || now-d.started > Timeout {
		result.Evicted = t.releaseLocked(d)
		*d = datagram{key: k, started: now, inUse: true}
		clear(c.have[:])
		t.waiting.Add(1)
	}
	result.Outcome = d.insertLocked(c, info, data)
	if result.Outcome == Overlap {
		// An overlap discards the whole datagram (RFC 5722).
		result.Fragments += d.fragments
		d.overlapped, d.fragments = true, 0
	}
	if result.Outcome != Incomplete {
		return result
	}
	if info.Offset == 0 {
		d.headerLen = copy(c.headers[:], headers)
	}
	d.largest = max(d.largest, fragment.Len())
	d.sawCE, d.sawNotECT = d.sawCE || fragment.HasCE(), d.sawNotECT || !fragment.ECNCapable()
	if d.received == d.size {
		result.Outcome, result.Largest = Complete, d.largest
		if ok := d.reassembleLocked(c, whole); !ok {
			result.Outcome = Invalid
		}
		result.Fragments = t.releaseLocked(d)
	}
	return result
}

// chooseLocked returns the datagram's slot. For a new datagram it prefers a free slot, then the
// oldest from the same source, so that a flood evicts only itself, and then the oldest of all.
func (b *bucket) chooseLocked(k key) int {
	best, bestRank := 0, -1
	for slot := range b.datagrams {
		d, rank := &b.datagrams[slot], 0
		switch {
		case !d.inUse:
			rank = 2
		case d.key == k:
			return slot
		case d.key.src == k.src:
			rank = 1
		}
		if rank > bestRank || rank == bestRank && d.started < b.datagrams[best].started {
			best, bestRank = slot, rank
		}
	}
	return best
}

func (d *datagram) insertLocked(c *contents, info packet.FragmentInfo, data []byte) Outcome {
	end := info.Offset + len(data)
	if d.overlapped || d.size != 0 && end > d.size || !info.More && end < d.maxEnd {
		return Overlap
	}
	first, last := info.Offset/unit, (end-1)/unit
	present := 0
	for u := first; u <= last; u++ {
		present += int(c.have[u/64] >> (u % 64) & 1)
		c.have[u/64] |= 1 << (u % 64)
	}
	if present == last-first+1 && bytes.Equal(c.data[info.Offset:end], data) {
		return Duplicate
	}
	if present > 0 {
		return Overlap
	}
	copy(c.data[info.Offset:], data)
	d.fragments, d.received, d.maxEnd = d.fragments+1, d.received+len(data), max(d.maxEnd, end)
	if !info.More {
		d.size = end
	}
	return Incomplete
}

func (d *datagram) reassembleLocked(c *contents, whole *packet.Packet) bool {
	if d.sawCE && d.sawNotECT {
		return false // CE may be neither lost nor set on a Not-ECT packet (RFC 3168, section 5.3)
	}
	fault := whole.Reassemble(c.headers[:d.headerLen], c.data[:d.size], d.sawCE)
	return fault == packet.OK && whole.Class != packet.Fragment
}

// releaseLocked frees a slot and returns how many fragments it held.
func (t *Table) releaseLocked(d *datagram) int {
	if !d.inUse {
		return 0
	}
	d.inUse = false
	t.waiting.Add(-1)
	return d.fragments
}

// Expire drops the datagrams that waited too long, and returns how many
// fragments they had.
func (t *Table) Expire(now time.Duration) (fragments int) {
	for i := 0; i < buckets && t.waiting.Load() > 0; i++ {
		b := &t.buckets[i]
		b.Lock()
		for slot := range b.datagrams {
			if d := &b.datagrams[slot]; now-d.started > Timeout {
				fragments += t.releaseLocked(d)
			}
		}
		b.Unlock()
	}
	return fragments
}
