package flowcache

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
)

// Duties are what the XDP program does for a listener, besides following the flow cache.
type Duties uint16

// The duties. tables.h describes them.
const (
	isV6 Duties = 1 << iota
	Untracked
	PassesSYNs
	SendsCookies
	Gated
	Limited
	BySource
)

// Listener is one of the configuration's. The XDP program steers its packets more quickly too.
type Listener struct {
	ID                  uint16
	Addr                packet.Addr
	Proto               uint8
	FirstPort, LastPort uint16
	Duties              Duties
	Table               Table // for Untracked and PassesSYNs
	Tunnel              packet.Tunnel
	GUEPort, MaxMSS     uint16
	// Epoch must change whenever a Ruling may have become untrue.
	Epoch uint32
}

type listenerRecord struct {
	words        [5]atomic.Uint64
	check, flood atomic.Uint64
	_            uint64
}

// MaxPaths bounds the sum of the weights of a backend's next hops.
const MaxPaths = 8

// Backend is the way to a backend. The zero Backend has none.
type Backend struct {
	Addr   packet.Addr
	OnLink bool
	// Source is our end of a tunnel, and PathMTU what its outer packets may have. Both are zero without one.
	Source  packet.Addr
	PathMTU int
	Hops    []fib.Hop // as fib.Table.Paths lists them
}

type backendRecord struct {
	words [5]atomic.Uint64
	check atomic.Uint64
	hops  [MaxPaths]atomic.Uint64
	_     [2]uint64
}

// update touches only the words that change, since every CPU has the record in its cache.
func update(record *[5]atomic.Uint64, check *atomic.Uint64, words [5]uint64) {
	var sum uint64
	for i, word := range words {
		sum += word
		storeIfOther(&record[i], word)
	}
	storeIfOther(check, sum)
}

func storeIfOther(shared *atomic.Uint64, word uint64) {
	if shared.Load() != word {
		shared.Store(word)
	}
}

// SetBackend must come before the SetListeners whose tables name the backend.
func (c *Cache) SetBackend(id uint32, b *Backend) {
	const onLink, hasEndpoint, endpoint6 = 40, 41, 42
	record, mtu := &c.shared.backends[id], fib.MaxMTU
	for i, hop := range b.Hops {
		mtu = min(mtu, int(hop.MTU))
		storeIfOther(&record.hops[i], hopWord(hop))
	}
	var route uint64
	if len(b.Hops) > 0 {
		room := min(mtu, b.PathMTU) - packet.IPIP.Overhead(b.Addr)
		route = uint64(mtu) | uint64(max(room, 0))<<16 | uint64(len(b.Hops))<<32 |
			uint64(bit(b.OnLink))<<onLink | uint64(bit(room >= fib.MinMTU))<<hasEndpoint | uint64(bit(!b.Addr.Is4()))<<endpoint6
	}
	to := addressWords(b.Source, b.Addr)
	update(&record.words, &record.check, [5]uint64{to[0], to[1], to[2], to[3], route})
}

// SetListeners replaces the listeners. Those that come first get room first. It returns how many
// it has no room for, so that the workers must do their duties.
func (c *Cache) SetListeners(listeners []Listener) (leftOut int) {
	beyondSYNs := slices.ContainsFunc(listeners, func(l Listener) bool { return l.Duties&(Untracked|Gated) != 0 })
	storeIfOther(&c.shared.dutiesBeyondSYNs, uint64(bit(beyondSYNs)))
	// A new table is placed while the old one is in use, unless only that one's room will do.
	c.writeListeners(listeners)
	c.slots.keepOnly(listeners)
	return c.writeListeners(listeners)
}

func (c *Cache) writeListeners(listeners []Listener) (leftOut int) {
	var index [len(c.shared.index)]uint16
	var indexed [MaxListeners]bool
	for i := range listeners {
		l := listeners[i]
		words := l.addressWords()
		if l.ID < MaxListeners {
			indexed[l.ID] = l.enter(&index, words)
		}
		if l.ID >= MaxListeners || !indexed[l.ID] {
			leftOut += int(bit(l.Duties != 0))
			continue
		}
		var table region
		if l.Table != nil {
			table = c.slots.place(l.Table)
		}
		if l.Table != nil && table.size == 0 {
			l.Duties &^= Untracked | PassesSYNs
			leftOut++
		}
		action := uint64(bit(l.Tunnel != packet.NoTunnel)) * (actionTranslate + uint64(l.Tunnel))
		words[2] = uint64(l.FirstPort) | uint64(l.LastPort)<<16 | uint64(l.Proto)<<32 | uint64(l.Duties|Duties(bit(!l.Addr.Is4()))*isV6)<<40 | action<<56
		words[3] = uint64(table.first) | uint64(table.size)<<32
		words[4] = uint64(l.Epoch) | uint64(l.GUEPort)<<32 | uint64(l.MaxMSS)<<48
		record := &c.shared.listeners[l.ID]
		if record.words[2].Load() != words[2] {
			record.flood.Store(0)
		}
		update(&record.words, &record.check, words)
	}
	for id := range indexed {
		if record := &c.shared.listeners[id]; !indexed[id] && record.words[2].Load() != 0 {
			update(&record.words, &record.check, [5]uint64{})
		}
	}
	if index != c.shared.index {
		c.shared.index = index
	}
	return leftOut
}

func (l *Listener) addressWords() [5]uint64 {
	if l.Addr.Is4() {
		return [5]uint64{uint64(bits.ReverseBytes32(uint32(l.Addr.Lo)))}
	}
	return [5]uint64{bits.ReverseBytes64(l.Addr.Hi), bits.ReverseBytes64(l.Addr.Lo)}
}

// enter adds the listener to the index, as probe_index in stateless.h reads it.
func (l *Listener) enter(index *[1 << indexBits]uint16, addr [5]uint64) bool {
	port := uint64(bit(l.FirstPort == l.LastPort)) * uint64(l.FirstPort)
	home := ((addr[0]*goldenRatio^addr[1])*goldenRatio + (port<<8 | uint64(l.Proto))) * goldenRatio >> (64 - indexBits)
	for probe := range uint64(probes) {
		if slot := &index[(home+probe)%uint64(len(index))]; *slot == 0 {
			*slot = l.ID + 1
			return true
		}
	}
	return false
}

// SetOwnAddresses keeps the XDP program off the packets that claim to come from this host.
func (c *Cache) SetOwnAddresses(all func(yield func(packet.Addr) bool)) {
	var own [len(c.shared.own)]uint64
	for addr := range all {
		at := ((addr.Hi^c.Seed)*goldenRatio ^ addr.Lo) * goldenRatio >> (64 - ownBits)
		own[at/64] |= 1 << (at % 64)
	}
	if own != c.shared.own {
		c.shared.own = own
	}
}
