package flowcache

import (
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
)

// floodTime is how long the XDP program goes on with a flood's SYNs after a worker's last word.
// It sends the workers samples several times in that span.
const floodTime = time.Second

// NoteFlood has the XDP program take over a listener's SYNs. Its cookies announce this MSS.
func (c *Cache) NoteFlood(listener uint16, now time.Duration, mss uint16, noTimestamps bool) {
	if listener < MaxListeners {
		c.Tick(now)
		const coarse = 1<<26 - 1 // so that the word seldom changes
		storeIfOther(&c.shared.listeners[listener].flood, uint64(now+floodTime)&^coarse|uint64(bit(noTimestamps))<<16|uint64(mss))
	}
}

// Flooded reports whether the XDP program may be handling a listener's SYNs, or lately has.
func (c *Cache) Flooded(listener uint16, now time.Duration) bool {
	return c != nil && listener < MaxListeners && uint64(now) < c.shared.listeners[listener].flood.Load()+uint64(floodTime)
}

// Ruling is what a listener does with the packets of a range of clients that are not in the flow cache.
type Ruling struct {
	Drop     uint8         // the reason, below Reasons; 0 admits them
	OnlySYNs bool          // are dropped
	Until    time.Duration // the end of the dropping, less than 2 s off; 0: none
	Hop      fib.Hop       // towards admitted clients, for their cookies
}

type rangeRecord struct{ hi, lo, value, tag atomic.Uint64 }

// Rule stores a ruling for a Listener's Epoch. The range around the client has the length
// fib.RangeBits gives for the level. Another ruling may replace this one at any time.
func (c *Cache) Rule(epoch uint32, client netip.Addr, level int, r Ruling) {
	const onlySYNs, expires = 0x40, 0x80
	clients, _ := client.Prefix(fib.RangeBits(client)[level])
	first := packet.AddrFrom(clients.Addr())
	h := mix(mix(c.Seed+(uint64(epoch)<<2|uint64(level)), first.Hi), first.Lo)
	value, kind := hopWord(r.Hop), uint64(r.Drop)|uint64(bit(r.OnlySYNs))*onlySYNs
	if r.Until != 0 {
		value, kind = uint64(r.Until), kind|expires
	}
	at := c.chooseWay(h>>(64-rangeBits), h)
	record := &c.shared.ranges[at]
	storeIfOther(&record.hi, first.Hi)
	storeIfOther(&record.lo, first.Lo)
	storeIfOther(&record.value, value)
	storeIfOther(&record.tag, tagOf(h, value, kind))
	if !c.rangeUsed(at) {
		c.shared.rangesUsed[at/64].Or(1 << (at % 64))
	}
}

func tagOf(h, value, kind uint64) uint64 { return mix(mix(h, value), kind)&^0xff | kind }

func (c *Cache) rangeUsed(at uint64) bool { return c.shared.rangesUsed[at/64].Load()>>(at%64)&1 != 0 }

// chooseWay returns the one of a range's two places that has it already, or else is free.
func (c *Cache) chooseWay(home, h uint64) (at uint64) {
	at = home ^ rand.Uint64()&1
	for _, way := range [...]uint64{home ^ 1, home} {
		record := &c.shared.ranges[way]
		if tag := record.tag.Load(); tag == tagOf(h, record.value.Load(), tag&0xff) {
			return way
		} else if !c.rangeUsed(way) {
			at = way
		}
	}
	return at
}

// ForgetRulings makes room, once every Epoch has changed.
func (c *Cache) ForgetRulings() {
	for i := range c.shared.rangesUsed {
		storeIfOther(&c.shared.rangesUsed[i], 0)
	}
}

const maxTraced = 4

// SetTraced keeps the XDP program off the packets without a flow that have an address in one of
// these networks. With more than four, that is all packets. With drops, it also leaves some of those that
// it would drop to the workers.
func (c *Cache) SetTraced(nets []netip.Prefix, drops bool) {
	c.shared.dropsTraced.Store(bit(drops))
	if len(nets) > maxTraced {
		nets = []netip.Prefix{netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}
	for i, net := range nets {
		addr, free := packet.AddrFrom(net.Addr()), net.Addr().BitLen()-net.Bits()
		for word, value := range [...]uint64{addr.Hi, addr.Lo, ^uint64(0) << max(free-64, 0), ^uint64(0) << free} {
			c.shared.traced[i][word].Store(value)
		}
	}
	c.shared.tracedCount.Store(uint32(len(nets)))
}
