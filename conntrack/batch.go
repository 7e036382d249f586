package conntrack

import (
	"unsafe"

	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/sys/spin"
	"example.com/fwd/internal/wire/packet"
)

// Lookup is a search for a key that is made in three steps, with other work in
// between: PrefetchIndex, PrefetchFlows, and then FindPrefetched or Find. About eight
// should take each step together.
type Lookup struct {
	Hash uint64
	From Direction
	// WideNAT is set if the flow is expected to be IPv6 and translated.
	WideNAT bool
	// Changing is set if the flow is about to be added or removed.
	Changing bool

	at uint32 // the bucket, and then the entry or noEntry
}

// Missed reports whether PrefetchFlows found no flow that might have the key.
func (l *Lookup) Missed() bool { return l.at == noEntry }

// layout is where a table lies, for the two steps that may be in assembly.
type layout struct {
	buckets      [2]*bucket // by Direction
	bucketCount  uint64
	entries      *entry
	translations *translation
}

// PrefetchIndex starts loading the parts of the index that lookups will read.
func (t *Table) PrefetchIndex(lookups []Lookup) { t.findBuckets(lookups) }

// PrefetchFlows starts loading the flows that lookups will most likely find. It
// counts those that Missed.
func (t *Table) PrefetchFlows(lookups []Lookup) (missed int) { return t.guessEntries(lookups) }

func (t *Table) findBucketsPortably(lookups []Lookup) {
	for i := range lookups {
		l := &lookups[i]
		x := &t.indexes[l.From&1]
		l.at = x.home(l.Hash)
		prefetch.Line(unsafe.Pointer(&x.buckets.Items[l.at]))
		if l.Changing {
			prefetch.Line(unsafe.Pointer(&x.buckets.Items[x.next(l.at, l.Hash)]))
		}
	}
}

func (t *Table) guessEntriesPortably(lookups []Lookup) (missed int) {
	for i := range lookups {
		l := &lookups[i]
		b := &t.indexes[l.From&1].buckets.Items[l.at]
		l.at = noEntry
		for slots := b.match(tagOf(l.Hash)); slots != 0; slots = slots.rest() {
			l.at = b.refs[slots.first()].Load()
			prefetchWhole(&t.entries.Items[l.at])
			if l.WideNAT {
				prefetchWhole(&t.translations.Items[l.at])
			}
		}
		if l.Missed() {
			missed++
		}
	}
	return missed
}

// prefetchWhole loads both cache lines in which an item may lie.
func prefetchWhole[T entry | translation](item *T) {
	prefetch.Line(unsafe.Pointer(item))
	prefetch.Line(unsafe.Add(unsafe.Pointer(item), unsafe.Sizeof(*item)-1))
}

// PrefetchLaterVictim starts loading a flow that PrefetchVictims will come to soon after
// this one. A new flow will then overwrite all of it, and its translation.
func (f *Flow) PrefetchLaterVictim() {
	if t, ref := f.table, f.ref+2*victimsAhead; int(ref) < len(t.entries.Items) {
		prefetch.Line(unsafe.Pointer(&t.entries.Items[ref]))
		if f.Translated() {
			prefetch.Line(unsafe.Pointer(&t.translations.Items[ref]))
		}
	}
}

// FindPrefetched is Find for the flow that PrefetchFlows expected, if that has the
// packet's key and nobody holds it. Otherwise only Find can tell.
func (t *Table) FindPrefetched(l *Lookup, h *packet.Plain) (Flow, bool) {
	if uint(l.at) >= uint(len(t.entries.Items)) {
		return Flow{}, false
	}
	// The packet is read before the lock is taken, so that the two waits overlap.
	r, is4 := &t.entries.Items[l.at], h.Is4()
	word, ok := r.tryLock()
	if !ok {
		return Flow{}, false
	}
	switch {
	case l.From != FromClient && r.status&translated == 0:
	case is4:
		if r.key4(l.From) == h.Tuple4() {
			return t.lockedFlow(r, l.at, word), true
		}
	case r.protocol == h.Proto6()|ipv6Bit:
		if src, dst, ports := t.key6(r, l.at, l.From); ports == h.Ports6() && *src == h.Src6() && *dst == h.Dst6() {
			return t.lockedFlow(r, l.at, word), true
		}
	}
	spin.Release(&r.lockWord, word)
	return Flow{}, false
}
