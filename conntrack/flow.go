package conntrack

import (
	"math/bits"
	"time"

	"example.com/fwd/internal/sys/spin"
	"example.com/fwd/internal/wire/packet"
)

const tickShift = 21

// ticks is a time in units of about 2 ms. It wraps after 104 days.
func ticks(t time.Duration) uint32 { return uint32(t >> tickShift) }

// due reports whether the deadline in a lock word has passed.
func due(word, now uint32) bool { return int32(now-(word|inUse|locked)) > 0 }

// Flow is a locked flow. Unlock or Table.Remove ends its use.
type Flow struct {
	entry    *entry
	table    *Table
	ref      uint32
	lockWord uint32
}

func (t *Table) lock(ref uint32) Flow { return Flow{&t.entries.Items[ref], t, ref, t.acquire(ref)} }

// acquire locks an entry, and returns its lock word as it was before.
func (t *Table) acquire(ref uint32) uint32 {
	r := &t.entries.Items[ref]
	for spins := 0; ; spins++ {
		if word := r.lockWord.Load(); word&locked == 0 && r.lockWord.CompareAndSwap(word, word|locked) {
			t.noteHeld(ref)
			return word
		}
		spin.BackOff(spins)
	}
}

// tryLock locks an entry if it is in use and nobody holds it.
func (r *entry) tryLock() (word uint32, ok bool) {
	word = r.lockWord.Load()
	return word, word&(inUse|locked) == inUse && r.lockWord.CompareAndSwap(word, word|locked)
}

// Unlock releases the flow.
func (f *Flow) Unlock() {
	f.table.noteHeld(noEntry)
	spin.Release(&f.entry.lockWord, f.lockWord)
}

// Key is the key of the client's packets.
func (f *Flow) Key() (key Key) {
	f.key(FromClient, &key)
	return key
}

// ReplyKey is the key of the backend's packets. The flow must be translated.
func (f *Flow) ReplyKey() (key Key) {
	f.key(FromBackend, &key)
	return key
}

// Rewrite stores the tuple that a translated flow's packets leave with.
func (f *Flow) Rewrite(from Direction, to *Key) {
	if !f.entry.isIPv6() {
		to.SetFrom4(f.Rewrite4(from))
		return
	}
	f.key(from^1, to)
	to.Src, to.Dst, to.SrcPort, to.DstPort = to.Dst, to.Src, to.DstPort, to.SrcPort
}

// Rewrite4 is Rewrite for an IPv4 flow.
func (f *Flow) Rewrite4(from Direction) packet.Tuple4 { return f.entry.key4(from ^ 1).Reverse() }

// Rewrite6 is Rewrite for an IPv6 flow. The addresses are valid while the flow is locked.
func (f *Flow) Rewrite6(from Direction) (src, dst *packet.Addr, ports uint32) {
	dst, src, ports = f.table.key6(f.entry, f.ref, from^1)
	return src, dst, bits.RotateLeft32(ports, 16)
}

// Client is the source of the client's packets.
func (f *Flow) Client() packet.Addr {
	if f.entry.isIPv6() {
		return f.entry.src
	}
	return packet.Addr4(uint32(f.entry.ipv4().addresses >> 32))
}

// ReplyDestination is that of ReplyKey.
func (f *Flow) ReplyDestination() (packet.Addr, uint16) {
	if r := f.entry; !r.isIPv6() {
		return packet.Addr4(uint32(r.ipv4().replyAddresses)), uint16(r.ipv4().replyPorts)
	}
	nat := f.translation()
	return nat.dst, uint16(nat.ports)
}

// Protocol is that of Key.
func (f *Flow) Protocol() uint8 { return f.entry.protocol &^ ipv6Bit }

// Translated reports whether the flow has a reply key.
func (f *Flow) Translated() bool { return f.entry.status&translated != 0 }

// Service is the number given to Insert.
func (f *Flow) Service() uint16 { return f.entry.service }

// Backend is the number given to Insert.
func (f *Flow) Backend() uint32 {
	b := &f.entry.backend
	return uint32(b[0]) | uint32(b[1])<<8 | uint32(b[2])<<16
}

// Notes is a byte for the caller to keep. It starts at 0.
func (f *Flow) Notes() *uint8 { return &f.entry.notes }

// Mark sets a flag that is the caller's to use, and reports whether it was clear.
func (f *Flow) Mark() bool {
	wasClear := f.entry.status&marked == 0
	f.entry.status |= marked
	return wasClear
}

// Expired reports whether the flow has outlived its timeout.
func (f *Flow) Expired(now time.Duration) bool { return due(f.lockWord, ticks(now)) }

// Refresh restarts the timeout of the flow's present state.
func (f *Flow) Refresh(now time.Duration, timeouts *Timeouts) {
	f.expireAt(now + timeouts.byState[f.State()&stateMask])
}

func (f *Flow) expireAt(deadline time.Duration) { f.lockWord = ticks(deadline)&^locked | inUse }

// IdleFor reports whether the flow was last refreshed, with these timeouts,
// more than idle ago.
func (f *Flow) IdleFor(idle, now time.Duration, timeouts *Timeouts) bool {
	return f.Expired(now - idle + timeouts.byState[f.State()])
}
