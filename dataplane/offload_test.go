package dataplane_test

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/flowcache"
)

// cached is a rig with a flow cache, whose XDP program the test plays.
type cached struct {
	*rig
	memory []byte // of the setup's family
}

const cacheBits = 10

func newCache() (*flowcache.Cache, map[string][]byte) {
	memory := map[string][]byte{}
	for name, array := range flowcache.LayoutFor(1<<cacheBits, 1) {
		memory[name] = make([]byte, array.Elements*array.ElementSize)
	}
	cache := flowcache.New(memory)
	cache.Enable(true)
	for _, link := range []int{front, back} {
		cache.SetEgress(link, &fib.Link{}, func(int) flowcache.Egress {
			return flowcache.Egress{Ifindex: 2 + link, Actions: flowcache.TX | flowcache.Redirect}
		})
	}
	return cache, memory
}

func (s setup) startCached(t *testing.T) cached {
	cache, memory := newCache()
	return cached{s.startWith(t, simulate.Options{Cache: cache})[0], map[family][]byte{ipv4: memory["cache4"], ipv6: memory["cache6"]}[s.family]}
}

func (c cached) directions() int {
	if c.translates() {
		return 2
	}
	return 1
}

// busy opens a flow, and keeps it busy until it is in the cache.
func (c cached) busy(proto uint8, port uint16) *flow {
	c.t.Helper()
	f, before := c.open(proto, port), c.Cache.Len()
	f.exchange(8)
	c.expectEntries(before + c.directions())
	return f
}

func (f *flow) exchange(times int) {
	for range times {
		f.feed(front, f.request(ack, "").IP())
		if f.translates() {
			f.feed(back, f.reply(ack, "").IP())
		}
	}
	f.settle()
}

func (c cached) expectEntries(want int) {
	c.t.Helper()
	if got := c.Cache.Len(); got != want {
		c.t.Fatalf("the cache has %d entries, want %d", got, want)
	}
}

// carry has each entry forward a packet now, with the flow's present numbers.
func (c cached) carry(f *flow) {
	size, half := len(c.memory)>>cacheBits, c.Cache.Slots()/2
	for slot := c.Cache.NextUsed(0, 2*half); slot < 2*half; slot = c.Cache.NextUsed(slot+1, 2*half) {
		next, acknowledged := f.clientSeq, f.backendSeq
		if key, _ := c.Cache.KeyAt(slot); key.Source() != f.from {
			next, acknowledged = acknowledged, next
		}
		usage := c.memory[slot%half*size+map[int]int{64: 48, 128: 96}[size]:] // see flowcache.h
		binary.LittleEndian.PutUint32(usage[4:], uint32(c.Now>>28)+1)
		binary.LittleEndian.PutUint64(usage[8:], uint64(next)|uint64(acknowledged)<<32)
	}
}

func TestResetsHaveTheNumbersThatTheCacheSaw(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		c := s.startCached(t)
		for port := range uint16(16) { // either direction may come first in the cache
			f := c.busy(packet.TCP, 4000+port)
			f.clientSeq += 8 << 20
			f.backendSeq += 4 << 20
			c.carry(f)
			c.expect(c.Advance(2*time.Second), counts{})
			record := c.Pipeline.Records()[0]
			if client := record.Sides[0]; client.Next != f.clientSeq || client.Ack != f.backendSeq {
				t.Fatalf("the client is at %+v, want %d and %d", client, f.clientSeq, f.backendSeq)
			}
			c.Now += time.Hour
			if !s.translates() {
				c.Advance(0)
				continue
			}
			c.expect(c.Advance(0), counts{"flows_reset": 1}, f.resets()...)
		}
	})
}

func TestCachedPacketsKeepAFlowAlive(t *testing.T) {
	each(t, setups("fullnat", "dsr"), func(t *testing.T, s setup) {
		c := s.startCached(t)
		f := c.busy(packet.UDP, 4000)
		c.Now += 50 * time.Second
		c.carry(f)
		c.Advance(58 * time.Second) // the sweep comes before the review
		c.expectFlows(1)
		c.Advance(3 * time.Second) // the timeout runs from that packet, not from when it was noticed
		c.expectFlows(0)
	})
}

func TestNoEntryOutlivesItsFlow(t *testing.T) {
	for name, end := range map[string]func(*flow){
		"timed out": func(f *flow) { f.Advance(time.Hour) },
		"killed":    func(f *flow) { f.Pipeline.Kill(&f.Pipeline.Records()[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			each(t, setups("fullnat", "dsr"), func(t *testing.T, s setup) {
				for _, proto := range protocols {
					c := s.startCached(t)
					end(c.busy(proto, 4000))
					c.expectFlows(0)
					c.expectEntries(0)
				}
			})
		})
	}
}

func TestAFlowLeavesTheCacheWhenItNeedsAWorker(t *testing.T) {
	s := setups("nat")[0]
	for name, c := range map[string]struct {
		proto  uint8
		change func(*flow)
		left   int
	}{
		"a FIN":             {packet.TCP, func(f *flow) { f.feed(front, f.request(fin|ack, "").IP()) }, 0},
		"a packet limit":    {packet.TCP, func(f *flow) { f.reload(s.withKeys("rate_limits: {packets: 100}")) }, 0},
		"a failing backend": {packet.UDP, func(f *flow) { f.Snapshot.Backends[0].State = snapshot.Failing }, 1},
		"a quiet spell":     {packet.TCP, func(f *flow) { f.Advance(time.Minute) }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := s.startCached(t)
			c.change(r.busy(c.proto, 4000))
			r.Advance(time.Second)
			r.expectEntries(c.left)
			r.expectFlows(1)
		})
	}
}

func TestFlowsWhoseSegmentsAreEditedStayOutOfTheCache(t *testing.T) {
	each(t, slices.Concat(synProxied("nat", "fullnat"), proxied()), func(t *testing.T, s setup) {
		c := s.startCached(t)
		if s.tcpKeys == "" {
			f := c.openProxied() // its header is never acknowledged
			for range 16 {
				f.feed(front, f.request(ack, "").IP())
			}
		} else {
			f, _ := c.openSpliced()
			f.exchange(16)
		}
		c.expectEntries(0)
		if c.Lasting() != 1 {
			t.Error("the flow is not established")
		}
	})
}
