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
	// Timeout is how long a datagram waits for its missing parts.
	Timeout = 2 * time.Second
	// Capacity is how many datagrams can be waiting.
	Capacity = sets * ways

	sets       = 128
	ways       = 8
	maxHeaders = 256
	unit       = 8 // offsets are multiples of it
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
	spoiled    bool // an overlap was seen, so later parts are refused too
	congested  bool
	unmarkable bool
	parts      int
	received   int // bytes
	furthest   int
	size       int // 0 until the last part has come
	largest    int
	headers    int // 0 until the first part has come
}

type contents struct {
	have    [(packet.MaxSize + 1) / unit / 64]uint64
	headers [maxHeaders]byte
	data    [packet.MaxSize + 1]byte
}

type set struct {
	spin.Mutex
	datagrams [ways]datagram
}

// Table holds incomplete datagrams. Workers share it, because a datagram's
// parts may arrive on different queues.
type Table struct {
	seed     maphash.Seed
	waiting  atomic.Int32
	sets     [sets]set
	contents offheap.Array[contents]
}

// New makes an empty table. Its memory, 65 MiB at most, is taken as it is used.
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
	Held Outcome = iota
	Complete
	Duplicate
	Overlap
	Invalid
)

// Result is the answer of Add.
type Result struct {
	Outcome Outcome
	// Parts is how many fragments the outcome is about, this one included.
	Parts int
	// Displaced is how many fragments of another datagram were given up.
	Displaced int
	// Largest is the size of a Complete datagram's largest fragment.
	Largest int
}

// Add takes a copy of a fragment. If it is the last one missing, whole becomes
// the datagram; its buffer must have packet.BufferSize bytes.
func (t *Table) Add(fragment, whole *packet.Packet, now time.Duration) Result {
	part, data := fragment.Part(), fragment.Transport()
	headers := fragment.Buf[fragment.Net:fragment.Trans]
	if len(data) == 0 || part.More && len(data)%unit != 0 || part.Offset+len(data) > packet.MaxSize || len(headers) > maxHeaders {
		return Result{Outcome: Invalid, Parts: 1}
	}
	k := key{src: fragment.Src, dst: fragment.Dst, id: part.ID}
	if fragment.Is4() { // in IPv6 only the first part's counts (RFC 8200, section 4.5)
		k.proto = uint32(fragment.Proto)
	}
	number := maphash.Comparable(t.seed, k) % sets
	s := &t.sets[number]
	s.Lock()
	defer s.Unlock()

	way := s.choose(k)
	d, c := &s.datagrams[way], &t.contents.Items[int(number)*ways+way]
	result := Result{Parts: 1}
	if !d.inUse || d.key != k || now-d.started > Timeout {
		result.Displaced = t.release(d)
		*d = datagram{key: k, started: now, inUse: true}
		clear(c.have[:])
		t.waiting.Add(1)
	}
	if result.Outcome = d.place(c, part, data); result.Outcome == Overlap {
		// RFC 5722: nothing of a datagram with overlaps is to be believed.
		result.Parts += d.parts
		d.spoiled, d.parts = true, 0
	}
	if result.Outcome != Held {
		return result
	}
	if part.Offset == 0 {
		d.headers = copy(c.headers[:], headers)
	}
	d.largest = max(d.largest, fragment.Len())
	d.congested, d.unmarkable = d.congested || fragment.Congested(), d.unmarkable || !fragment.Markable()
	if d.received == d.size {
		result.Outcome, result.Largest = Complete, d.largest
		if !d.join(c, whole) {
			result.Outcome = Invalid
		}
		result.Parts = t.release(d)
	}
	return result
}

// choose finds the datagram's place, or the one to take for it: a free one,
// else the sender's own oldest, so that a flood displaces itself, else the oldest.
func (s *set) choose(k key) int {
	best, bestRank := 0, -1
	for way := range s.datagrams {
		d, rank := &s.datagrams[way], 0
		switch {
		case !d.inUse:
			rank = 2
		case d.key == k:
			return way
		case d.key.src == k.src:
			rank = 1
		}
		if rank > bestRank || rank == bestRank && d.started < s.datagrams[best].started {
			best, bestRank = way, rank
		}
	}
	return best
}

func (d *datagram) place(c *contents, part packet.Part, data []byte) Outcome {
	end := part.Offset + len(data)
	if d.spoiled || d.size != 0 && end > d.size || !part.More && end < d.furthest {
		return Overlap
	}
	first, last := part.Offset/unit, (end-1)/unit
	present := 0
	for u := first; u <= last; u++ {
		present += int(c.have[u/64] >> (u % 64) & 1)
		c.have[u/64] |= 1 << (u % 64)
	}
	if present == last-first+1 && bytes.Equal(c.data[part.Offset:end], data) {
		return Duplicate
	}
	if present > 0 {
		return Overlap
	}
	copy(c.data[part.Offset:], data)
	d.parts, d.received, d.furthest = d.parts+1, d.received+len(data), max(d.furthest, end)
	if !part.More {
		d.size = end
	}
	return Held
}

func (d *datagram) join(c *contents, whole *packet.Packet) bool {
	if d.congested && d.unmarkable {
		return false // the mark may be neither lost nor passed on (RFC 3168, section 5.3)
	}
	return whole.Join(c.headers[:d.headers], c.data[:d.size], d.congested) == packet.OK && whole.Class != packet.Fragment
}

// release frees a place and returns how many fragments it held.
func (t *Table) release(d *datagram) int {
	if !d.inUse {
		return 0
	}
	d.inUse = false
	t.waiting.Add(-1)
	return d.parts
}

// Expire gives up the datagrams that waited too long, and returns how many
// fragments they had.
func (t *Table) Expire(now time.Duration) (fragments int) {
	for i := 0; i < sets && t.waiting.Load() > 0; i++ {
		s := &t.sets[i]
		s.Lock()
		for way := range s.datagrams {
			if d := &s.datagrams[way]; now-d.started > Timeout {
				fragments += t.release(d)
			}
		}
		s.Unlock()
	}
	return fragments
}
