package conntrack

import (
	"unsafe"

	"example.com/fwd/internal/prefetch"
	"example.com/fwd/internal/spin"
)

// BatchSize is the most lookups that wait for memory together.
const BatchSize = 16

// Lookup is a search for a key that is made in three steps, with other work in
// between: PrefetchIndex, PrefetchFlows, and then Likely or Find.
type Lookup struct {
	Hash uint64
	From Direction
	// Translated is set if the flow is expected to be.
	Translated bool

	guessed bool
	at      uint32 // the bucket, and then the slot
}

// PrefetchIndex starts loading the parts of the index that lookups will read.
func (t *Table) PrefetchIndex(lookups []Lookup) {
	var lines [BatchSize]unsafe.Pointer
	for i := range lookups {
		l := &lookups[i]
		x := &t.indexes[l.From&1]
		home := x.start(l.Hash)
		l.at = home.base + home.offset
		lines[i] = unsafe.Pointer(&x.buckets.Items[l.at])
	}
	prefetch.Lines(lines[:len(lookups)])
}

// PrefetchFlows starts loading the flows that lookups will most likely find.
func (t *Table) PrefetchFlows(lookups []Lookup) {
	var lines [4 * BatchSize]unsafe.Pointer // a record may span two lines
	n := 0
	for i := range lookups {
		l := &lookups[i]
		x := &t.indexes[l.From&1]
		b := &x.buckets.Items[l.at]
		slots := b.match(tagOf(l.Hash))
		if l.guessed = slots != 0; !l.guessed {
			if b.overflow() != 0 && int(l.at)+2 < len(x.buckets.Items) {
				lines[n], lines[n+1] = unsafe.Pointer(&x.buckets.Items[l.at+1]), unsafe.Pointer(&x.buckets.Items[l.at+2])
				n += 2
			}
			continue
		}
		l.at = b.refs[slots.first()].Load()
		r, some := &t.records.Items[l.at], (*[4]unsafe.Pointer)(lines[n:])
		some[0], some[1] = unsafe.Pointer(r), unsafe.Pointer(&r.client.ack)
		if n += 2; l.Translated {
			nat := &t.translations.Items[l.at]
			some[2], some[3] = unsafe.Pointer(nat), unsafe.Pointer(&nat.edits.Offset)
			n += 2
		}
	}
	prefetch.Lines(lines[:n])
}

// Likely is Find for the flow that PrefetchFlows expected, if that has the key
// and nobody holds it. Otherwise only Find can tell.
func (t *Table) Likely(l *Lookup, key *Key) (Flow, bool) {
	if !l.guessed {
		return Flow{}, false
	}
	r := &t.records.Items[l.at]
	word := r.word.Load()
	if word&(inUse|locked) != inUse || !r.word.CompareAndSwap(word, word|locked) {
		return Flow{}, false
	}
	nat := &t.translations.Items[l.at]
	if l.From == FromClient && r.is(key) || l.From == FromBackend && r.status&translated != 0 && r.protocol == key.Proto && nat.is(key) {
		return Flow{r, nat, l.at, word}, true
	}
	spin.Release(&r.word, word)
	return Flow{}, false
}
