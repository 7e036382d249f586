package flowcache

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"
	"time"
	"unsafe"

	"example.com/fwd/checksum"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
)

// The fields of an entry's id word.
const (
	keyMask     = 1<<40 - 1
	actionShift = 40
	linkShift   = 48
	tagShift    = 56
	bucketShift = 57
)

// The actions of flowcache.h. A tunnel's action is actionTranslate plus its packet.Tunnel.
const (
	actionKeep      = 0
	actionTranslate = 1
	actionOuter6    = 8
)

// Rewrite is what to do with a flow's packets: new MACs, and at most one of
// Translate and Tunnel.
type Rewrite struct {
	// The packets count for these two.
	Listener uint16
	Backend  uint32

	Hop       fib.Hop
	Bucket    uint8 // chooses among the members of a bond
	MTU       int   // longer packets go to the workers
	Translate bool
	Tunnel    packet.Tunnel
	// To is the packet's new tuple, or that of the tunnel's outer packet.
	To        packet.Tuple
	FlowLabel uint32 // of an outer IPv6 header
}

// Supports reports whether the program can apply the rewrite to such packets.
// An IPv4 entry has no room for IPv6 addresses, and GUE over IPv6 needs a
// checksum of the whole packet.
func (r *Rewrite) Supports(key *packet.Tuple) bool {
	return r.Listener < MaxListeners && r.Backend < MaxBackends &&
		(r.Tunnel == packet.NoTunnel || r.To.Dst.Is4() || !key.Src.Is4() && r.Tunnel != packet.GUE)
}

func addressWords(src, dst packet.Addr) [4]uint64 {
	if src.Is4() {
		return [4]uint64{bits.ReverseBytes64(src.Lo<<32 | dst.Lo&0xffffffff)}
	}
	return [4]uint64{bits.ReverseBytes64(src.Hi), bits.ReverseBytes64(src.Lo), bits.ReverseBytes64(dst.Hi), bits.ReverseBytes64(dst.Lo)}
}

func portsWord(t *packet.Tuple) uint64 {
	return uint64(bits.ReverseBytes32(uint32(t.SrcPort)<<16 | uint32(t.DstPort)))
}

func macWord(mac [6]byte, above uint16) uint64 {
	return uint64(binary.LittleEndian.Uint32(mac[:])) | uint64(binary.LittleEndian.Uint16(mac[4:]))<<32 | uint64(above)<<48
}

// Entry is one direction of a cached flow.
type Entry struct {
	cache     *Cache
	words     []atomic.Uint64
	addrWords int
	slot      int
	hash      uint64
}

func (e Entry) check() *atomic.Uint64       { return &e.words[2*e.addrWords+3] }
func (e Entry) tcpProgress() *atomic.Uint64 { return &e.words[2*e.addrWords+5] }

// usage is one word, of which the XDP program writes only the second half.
func (e Entry) usage() *[2]atomic.Uint32 {
	return (*[2]atomic.Uint32)(unsafe.Pointer(&e.words[2*e.addrWords+4]))
}

func (e Entry) lastUsed() *atomic.Uint32 { return &e.usage()[1] }

// matches reports whether the entry has this key. Another worker may be filling or
// clearing the entry. The check word is set last and cleared first, so the key was
// read consistently if that word is non-zero and has not changed.
func (e Entry) matches(p *encodedKey) bool {
	check := e.check().Load()
	for i, word := range p.addresses[:e.addrWords] {
		if e.words[i].Load() != word {
			return false
		}
	}
	return e.words[e.addrWords].Load()&keyMask == p.id && check != 0 && e.check().Load() == check
}

// Update changes the rewrite. While the entry is inconsistent, the XDP program passes
// its packets to the workers.
func (e Entry) Update(key *packet.Tuple, r *Rewrite) {
	// Build the words from the id up to, but not including, the check word.
	var space [7]uint64
	words := space[:e.addrWords+3]
	to := addressWords(r.To.Src, r.To.Dst)
	action, rest := uint64(actionKeep), portsWord(&r.To)
	switch {
	case r.Translate:
		action = actionTranslate
		var changes checksum.Sum
		for i, from := range addressWords(key.Src, key.Dst) {
			changes = changes.Replace(from, to[i])
		}
		const lowerTTL = 0xfffe
		rest |= uint64(changes.Replace(portsWord(key), rest).Fold())<<32 | uint64(changes.Add(lowerTTL).Fold())<<48
	case r.Tunnel != packet.NoTunnel:
		action, rest = actionTranslate+uint64(r.Tunnel), rest|uint64(r.FlowLabel)<<32
		if !r.To.Dst.Is4() {
			action |= actionOuter6
		}
	}
	words[0] = e.words[e.addrWords].Load()&(keyMask|1<<tagShift) | action<<actionShift | uint64(r.Hop.Link)<<linkShift | uint64(r.Bucket)<<bucketShift
	copy(words[1:], to[:e.addrWords])
	words[e.addrWords+1], words[e.addrWords+2] = rest, macWord(r.Hop.MAC, uint16(min(r.MTU, packet.MaxSize)))

	ids := uint32(r.Listener) | r.Backend<<16
	check := mix(e.hash, words[0]) + uint64(ids)
	for i, word := range words[1:] {
		check += mix(e.hash+uint64(e.addrWords+1+i), word)
	}
	if e.check().Load() == check {
		return
	}
	for i, word := range words {
		e.words[e.addrWords+i].Store(word)
	}
	e.usage()[0].Store(ids)
	e.check().Store(check)
}

// Usage describes the latest packet that the XDP program has forwarded by an entry.
type Usage struct {
	// Before is the end of the tick in which it came, or 0 if none did.
	Before time.Duration
	// SeqEnd is the sequence number that follows a TCP segment, and Ack is its acknowledgement number.
	SeqEnd, Ack uint32
}

// TakeUsage returns the usage since the last call.
func (e Entry) TakeUsage() Usage {
	if e.lastUsed().Load() == 0 {
		return Usage{}
	}
	tick, progress := e.lastUsed().Swap(0), e.tcpProgress().Load()
	return Usage{time.Duration(tick) << tickShift, uint32(progress), uint32(progress >> 32)}
}

// Delete clears the entry, so that its packets go to the workers again, and returns
// the usage that had not been taken.
func (e Entry) Delete() Usage {
	e.check().Store(0)
	usage := e.TakeUsage()
	e.cache.shared.cacheUsed[e.slot/64].And(^(1 << (e.slot % 64)))
	e.cache.count.Add(-1)
	e.words[e.addrWords].Store(0)
	return usage
}
