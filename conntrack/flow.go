package conntrack

import (
	"math/bits"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/spin"
)

// record is what every flow needs: 56 bytes.
type record struct {
	src, dst packet.Addr
	ports    uint32
	protocol uint8
	status   uint8 // a State and the flags below; 0 when the record is free
	service  uint16
	backend  [3]byte
	notes    uint8
	word     atomic.Uint32 // the deadline, inUse and locked
	client   sequence      // in a free record, next is the next free one
}

// translation is what a NAT flow needs besides.
type translation struct {
	src, dst packet.Addr // of the backend's replies
	ports    uint32
	backend  sequence
	edits    Edits
}

// The bits of record.status.
const (
	stateMask  = 0x0f
	translated = 0x10
	clientFIN  = 0x20
	backendFIN = 0x40
	marked     = 0x80
)

// The low bits of record.word. The deadline shares the lock's word so that a
// sweep can skip a flow with one load, and unlocking stores both at once.
const (
	locked = 1
	inUse  = 2
)

const stampShift = 21

// stamp is a time in units of about 2 ms. It wraps after 104 days.
func stamp(t time.Duration) uint32 { return uint32(t >> stampShift) }

// due reports whether the deadline in word is before the stamp.
func due(word, stamp uint32) bool { return int32(stamp-(word|inUse|locked)) > 0 }

// Flow is a locked flow. Unlock or Table.Remove ends its use.
type Flow struct {
	record *record
	nat    *translation
	ref    uint32
	word   uint32
}

func (t *Table) lock(ref uint32) Flow {
	r := &t.records.Items[ref]
	for spins := 0; ; spins++ {
		if word := r.word.Load(); word&locked == 0 && r.word.CompareAndSwap(word, word|locked) {
			return Flow{r, &t.translations.Items[ref], ref, word}
		}
		spin.BackOff(spins)
	}
}

// Unlock releases the flow.
func (f *Flow) Unlock() { spin.Release(&f.record.word, f.word) }

// Key is the key of the client's packets.
func (f *Flow) Key() Key {
	r := f.record
	return Key{Src: r.src, Dst: r.dst, SrcPort: uint16(r.ports >> 16), DstPort: uint16(r.ports), Proto: r.protocol}
}

// ReplyKey is the key of the backend's packets. The flow must be translated.
func (f *Flow) ReplyKey() Key {
	n := f.nat
	return Key{Src: n.src, Dst: n.dst, SrcPort: uint16(n.ports >> 16), DstPort: uint16(n.ports), Proto: f.record.protocol}
}

// Client is the source of the client's packets.
func (f *Flow) Client() packet.Addr { return f.record.src }

// Rewrite stores the tuple that a translated flow's packets leave with.
func (f *Flow) Rewrite(from Direction, to *Key) {
	src, dst, ports := &f.nat.dst, &f.nat.src, f.nat.ports
	if from == FromBackend {
		src, dst, ports = &f.record.dst, &f.record.src, f.record.ports
	}
	to.Src, to.Dst, to.SrcPort, to.DstPort, to.Proto = *src, *dst, uint16(ports), uint16(ports>>16), f.record.protocol
}

// Rewrite4 is Rewrite for IPv4, with the source above the destination in each number.
func (f *Flow) Rewrite4(from Direction) (addresses uint64, ports uint32) {
	if from == FromBackend {
		return f.record.dst.Lo<<32 | f.record.src.Lo&0xffffffff, bits.RotateLeft32(f.record.ports, 16)
	}
	return f.nat.dst.Lo<<32 | f.nat.src.Lo&0xffffffff, bits.RotateLeft32(f.nat.ports, 16)
}

// Translated reports whether the flow has a reply key.
func (f *Flow) Translated() bool { return f.record.status&translated != 0 }

// Service is the number given to Insert.
func (f *Flow) Service() uint16 { return f.record.service }

// Backend is the number given to Insert.
func (f *Flow) Backend() uint32 {
	b := &f.record.backend
	return uint32(b[0]) | uint32(b[1])<<8 | uint32(b[2])<<16
}

// Notes is a byte for the caller to keep. It starts at 0.
func (f *Flow) Notes() *uint8 { return &f.record.notes }

// Mark sets a flag that is the caller's to use, and reports whether it was clear.
func (f *Flow) Mark() bool {
	wasClear := f.record.status&marked == 0
	f.record.status |= marked
	return wasClear
}

// Expired reports whether the flow has outlived its timeout.
func (f *Flow) Expired(now time.Duration) bool { return due(f.word, stamp(now)) }

// Refresh restarts the timeout of the flow's present state.
func (f *Flow) Refresh(now time.Duration, timeouts *Timeouts) {
	f.expireAt(now + timeouts.byState[f.State()&stateMask])
}

func (f *Flow) expireAt(deadline time.Duration) { f.word = stamp(deadline)&^locked | inUse }

// IdleFor reports whether the flow was last refreshed, with these timeouts,
// more than idle ago.
func (f *Flow) IdleFor(idle, now time.Duration, timeouts *Timeouts) bool {
	return f.Expired(now - idle + timeouts.byState[f.State()])
}

func portsOf(key *Key) uint32 { return uint32(key.SrcPort)<<16 | uint32(key.DstPort) }

func (f *Flow) hasKey(from Direction, key *Key) bool {
	if from == FromClient {
		return f.record.status != 0 && f.record.is(key)
	}
	return f.Translated() && f.record.protocol == key.Proto && f.nat.is(key)
}

func (r *record) is(key *Key) bool {
	return r.ports == portsOf(key) && r.src == key.Src && r.dst == key.Dst && r.protocol == key.Proto
}

func (n *translation) is(key *Key) bool {
	return n.ports == portsOf(key) && n.src == key.Src && n.dst == key.Dst
}
