package dataplane

import (
	"math/bits"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/worker/natport"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// Creating a flow reads half a dozen places that are seldom in a CPU cache. This file
// guesses them for several packets at once, so that the loads overlap. A wrong guess
// costs only time.

// missMask has a bit for each client's packet in a group whose lookup found no flow.
type missMask uint16

func (s missMask) first() int     { return bits.TrailingZeros16(uint16(s)) }
func (s missMask) rest() missMask { return s & (s - 1) }

// prefetchMisses finds the packets that will open flows, and prefetches their Maglev
// slots.
func (p *Pipeline) prefetchMisses(frames []workerio.Frame, lookups []conntrack.Lookup) (misses missMask) {
	for i := range lookups {
		if lookup := &lookups[i]; lookup.Missed() && lookup.From == conntrack.FromClient {
			f := &frames[i]
			if f.Plain != nil {
				p.finishParsing(f, lookup)
			}
			if f.Parsed {
				f.FlowHash, misses = flowHash(&f.Tuple), misses|1<<i
			}
		}
	}
	for s := misses; s != 0; s = s.rest() {
		f := &frames[s.first()]
		f.Listener.Picker.Prefetch(f.FlowHash)
	}
	return misses
}

// prefetchReplies prefetches the index buckets for those new flows' reply keys, and
// the SNAT ports that they will take.
func (p *Pipeline) prefetchReplies(frames []workerio.Frame, misses missMask) {
	var replies [prefetch.Batch]conntrack.Lookup
	var ports natport.Prefetcher
	n := 0
	for s := misses; s != 0; s = s.rest() {
		f := &frames[s.first()]
		if !f.Listener.Mode.IsNAT() {
			continue
		}
		id, ok := f.Listener.Picker.Predict(f.FlowHash)
		if !ok {
			continue
		}
		b, reply := &p.snap.Backends[id], &p.reply
		setReplyTuple(b, &f.Tuple, reply)
		if f.Listener.Mode == snapshot.FullNAT {
			source, _ := pairedSource(b, &f.Tuple, anyScore)
			if source == nil {
				continue
			}
			reply.Dst, reply.DstPort = source.Addr, p.ports.Next(source.Ports)
			ports.Add(source.Ports, reply.DstPort)
		}
		replies[n], n = conntrack.Lookup{Hash: p.flows.Hash(reply), From: conntrack.FromBackend, Changing: true}, n+1
	}
	p.flows.PrefetchIndex(replies[:n])
	ports.Prefetch()
}

// prefetchVictims starts loading what the next evictions will change.
func (t *tracker) prefetchVictims() {
	var ports natport.Prefetcher
	t.lane.PrefetchVictims(func(flow conntrack.Flow) {
		flow.PrefetchLaterVictim()
		if source, port := t.snatPortOf(&flow); source != nil {
			ports.Add(source.Ports, port)
		}
	})
	ports.Prefetch()
}
