package dataplane

import (
	"fmt"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/wire/reassembly"
	"example.com/fwd/internal/wire/syncookie"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// Tables is the state that a set of pipelines keeps from packet to packet.
type Tables struct {
	Flows *conntrack.Table
	// Cache, if set before the pipelines are made, gets their busy flows.
	Cache *flowcache.Cache
	// Cookies may be replaced before the pipelines are made.
	Cookies    *syncookie.Signer
	fragments  *reassembly.Table
	counters   offheap.Array[counters] // one for each worker
	occupancy  *occupancy
	tombstones tombstones
	panics     chan workerio.Panic
}

// NewTables makes room for so many flows and workers.
func NewTables(maxFlows, workers int) (*Tables, error) {
	flows, err := conntrack.New(maxFlows, workers)
	if err != nil {
		return nil, err
	}
	return newTables(flows, workers)
}

func newTables(flows *conntrack.Table, workers int) (t *Tables, err error) {
	t = &Tables{Flows: flows, Cookies: syncookie.New(), occupancy: newOccupancy(flows.Cap(), workers), panics: make(chan workerio.Panic, 1)}
	if t.fragments, err = reassembly.New(); err == nil {
		t.counters, err = offheap.New[counters](workers)
	}
	if err != nil {
		t.Close()
		return nil, fmt.Errorf("packet tables: %w", err)
	}
	return t, nil
}

// Close frees the tables. No pipeline may run afterwards.
func (t *Tables) Close() {
	t.Flows.Close()
	t.fragments.Close()
	t.counters.Free()
}

// scratch is where a pipeline builds packets. Each use has its own frame,
// because they nest: a segment may be answered by an error that is sent in pieces.
type scratch struct {
	whole       workerio.Frame // a reassembled datagram, or a segment of a coalesced frame
	generated   workerio.Frame // a reset, an ICMP error or a PROXY header
	fragment    workerio.Frame // a fragment on its way out
	adjacency   snapshot.Adjacency
	reply       packet.Tuple
	quote       packet.Packet
	inner       packet.Packet
	proxyHeader [packet.MaxProxySize]byte
	cookie      syncookie.Scratch
	quic        quiclb.Scratch
}

// Pipeline returns the pipeline of a worker, counted from 0. Call it once for each.
func (t *Tables) Pipeline(worker int, out workerio.Output) *Pipeline {
	p := &Pipeline{
		flows: t.Flows.Lane(worker).Table(), lane: t.Flows.Lane(worker), fragments: t.fragments, panics: t.panics, tombstones: &t.tombstones,
		out: out, counters: &t.counters.Items[worker], occupancy: t.occupancy, signer: t.Cookies,
		rejectLimit: newTokenBucket(resetsPerSecond), icmpLimit: newTokenBucket(errorsPerSecond), cookieLimit: newTokenBucket(cookiesPerSecond),
		resetLimit: newTokenBucket(resetsPerSecond), evictedAt: -pressureTime,
	}
	p.recheck.workers = int32(len(t.counters.Items))
	if p.cache = t.Cache; p.cache != nil {
		slots, workers := p.cache.Slots(), len(t.counters.Items)
		p.review.first, p.review.end = slots*worker/workers, slots*(worker+1)/workers
		p.review.at = p.review.end
	}
	for _, f := range []*workerio.Frame{&p.scratch.whole, &p.scratch.generated, &p.scratch.fragment} {
		f.Buf = make([]byte, packet.BufferSize)
	}
	return p
}
